import re
from collections import defaultdict
from functools import partial

import pytest
import torch
import transformers
from torch.nn.utils import parameters_to_vector

from benchmarks.local_steps import simulate
from tests.helpers import ROOT, error, python
from tests.peer import trainers


def locally(start, seen):
    def batch(site, step):
        return tuple(torch.cat([x[key] for x in seen[site][step]]) for key in ("x", "labels"))

    net, inner = trainers.Classifier(), partial(torch.optim.SGD, lr=trainers.RATE)
    net.load_state_dict(start.state_dict())
    return simulate(net, batch, [1, 1], trainers.STEPS, inner, **trainers.LOCAL)


def tiny_bert(folder):
    words = [
        "[PAD]",
        "[UNK]",
        "[CLS]",
        "[SEP]",
        "[MASK]",
        "the",
        "return",
        "a",
        "turtle",
        "message",
    ]
    transformers.BertTokenizer(vocab={word: n for n, word in enumerate(words)}).save_pretrained(
        folder
    )
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 1}
    config = transformers.BertConfig(vocab_size=len(words), num_hidden_layers=1, **sizes)
    transformers.BertModel(config).save_pretrained(folder)
    return folder


@pytest.mark.programs
@pytest.mark.filterwarnings("ignore")
def test_trainers_make_the_update_that_they_make_on_all_sites_batches(tmp_path):
    """Neither opens a process group, which the ranks assert. The LoRA example shares the launch."""
    modules = "tests.peer.trainers transformers.trainer transformers.models.llama.modeling_llama"
    example = [3, ROOT / "examples/lora.py", "--model", tiny_bert(tmp_path / "bert"), "--steps", 3]
    jobs = [2, trainers.__file__, tmp_path, "--", *example]
    output = python("-m", "tests.peer.torchrun", modules, *jobs, cwd=ROOT)
    correct, rows = map(int, re.search(r"(\d+) of (\d+) right", output).groups())
    assert 0 < correct < rows > 200
    gaps = {}
    for case, options in trainers.CASES.items():
        (state, first), (other, second) = (torch.load(tmp_path / f"{case} {n}.pt") for n in (0, 1))
        assert all(x.equal(other[name]) for name, x in state.items())
        steps = [first[step] + second[step] for step in range(trainers.STEPS)]
        assert len({len(batches) for batches in steps}) > 1  # The sites' epochs end apart.
        unions = [{key: torch.cat([x[key] for x in step]) for key in step[0]} for step in steps]
        plain, ours = trainers.model_for(case), trainers.model_for(case)
        start = parameters_to_vector(plain.parameters()).double()
        ours.load_state_dict(state)
        if case == "local steps":  # The checkpoint is from the middle of a round.
            plain = locally(plain, [first, second])
        else:
            trainers.train(case, plain, unions, tmp_path / "plain", defaultdict(list))
        updates = (parameters_to_vector(net.parameters()) - start for net in (ours, plain))
        gaps[case] = error(*updates) / (2e-2 if "scaler" in options else 1e-4)
    assert max(gaps.values()) < 1, gaps
