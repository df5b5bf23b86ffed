import os

import pytest

from torch_lcc import machine
from torch_lcc.worker import shares

FILES = {
    "0::/pod/worker": ("pod", "memory.max", "memory.current", ""),
    "4:memory:/unseen": ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}


@pytest.mark.parametrize("line", FILES)
def test_a_control_group_above_limits_the_spare_memory(tmp_path, monkeypatch, line):
    folder, limit, use, prefix = FILES[line]
    (tmp_path / "own").write_text(f"2:cpu,cpuacct:/\n{line}\n")
    monkeypatch.setattr(shares, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(shares, "_CGROUPS", tmp_path)
    (tmp_path / folder).mkdir()
    (tmp_path / folder / use).write_text("900\n")
    (tmp_path / folder / "memory.stat").write_text(
        f"{prefix}active_file 20\n{prefix}inactive_file 3\n"
    )
    (tmp_path / folder / limit).write_text("max\n")
    assert shares.spare_memory() > 10**6
    (tmp_path / folder / limit).write_text("1000\n")
    assert shares.spare_memory() == 123


def test_a_child_that_has_ended_is_not_alive_even_before_it_is_reaped():
    pid = os.posix_spawnp("true", ["true"], {})
    os.waitid(os.P_PID, pid, os.WEXITED | os.WNOWAIT)
    assert (machine.alive(os.getpid()), machine.alive(pid)) == (True, False)
    os.waitpid(pid, 0)
