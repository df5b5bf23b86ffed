import pytest
import torch

from tests.helpers import ROOT, error, python
from tests.peer import ranks
from tests.peer.running import Peers


@pytest.mark.programs
def test_a_site_of_two_ranks_with_ddp_trains_as_one_process_would(tmp_path):
    (net, data), again = ranks.setting(), []

    def script(peer):
        return ranks.script(peer, net, data)

    with Peers(tmp_path, 2) as study, Peers(tmp_path / "apart", 2) as other:
        basel = study.start(script, 1)
        basel.add_done_callback(lambda _: again.append(study.start(repr, 1)))
        jobs = [2, ranks.__file__, tmp_path, "--", 2, ranks.__file__, other.folder, "apart"]
        python(
            "-m",
            "tests.peer.torchrun",
            "tests.peer.ranks",
            *jobs,
            cwd=ROOT,
            GLOO_SOCKET_IFNAME="lo",
        )
        results = [basel.result(), *(torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1))]
        assert "site zürich has stopped" in str(again[0].exception())
        expected = study.run(lambda peer: ranks.train(peer, net, data))[0]
    for states, total in results:
        assert total == {"rows": 22, "ranks": 3}
        for state, first, plain in zip(states, results[0][0], expected, strict=True):
            assert all(x.equal(first[name]) for name, x in state.items())
            start = net.state_dict()["0.0.weight"]
            assert error(state["0.0.weight"] - start, plain["0.0.weight"] - start) < 1e-5
