import os
import subprocess
import sys

import pytest

from tests.helpers import free_port
from torch_lcc import cli, worker


def test_the_worker_command_says_what_it_needs(tmp_path, capsys):
    cli.main(["keys", str(tmp_path), "--workers", "1"])
    for arguments, words in [
        ([], "--owner HOST:PORT and --keys"),
        (["--owner", "127.0.0.1:1", "--keys", str(tmp_path)], "owner's role"),
        (["--owner", "nowhere", "--keys", str(tmp_path / "host-1")], "HOST:PORT"),
    ]:
        with pytest.raises(SystemExit):
            worker.main(arguments)
        assert words in capsys.readouterr().err


@pytest.mark.parametrize(
    ("variables", "status"),
    [
        ("", 1),
        ("RANK WORLD_SIZE MASTER_ADDR", 1),
        ("RANK WORLD_SIZE MASTER_ADDR TORCHELASTIC_RUN_ID", 0),
    ],
    ids=["by_hand", "srun", "torchrun"],
)
@pytest.mark.programs
def test_a_worker_without_an_owner_fails_unless_torchrun_would_end_the_others(
    tmp_path, variables, status
):
    cli.main(["keys", str(tmp_path), "--workers", "1"])
    flags = ["--keys", tmp_path / "host-1", "--owner", f"127.0.0.1:{free_port()}", "--wait=0"]
    values = {
        "RANK": "1",
        "WORLD_SIZE": "2",
        "MASTER_ADDR": "127.0.0.1",
        "TORCHELASTIC_RUN_ID": "x",
    }
    done = subprocess.run(
        [sys.executable, "-m", "torch_lcc.worker", *flags],
        env={**os.environ, **{name: values[name] for name in variables.split()}},
        capture_output=True,
        text=True,
    )
    assert (done.returncode, "found no owner" in done.stderr) == (status, True)
