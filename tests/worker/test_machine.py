import os

import pytest

from torch_lcc.launch import limits
from torch_lcc.net import processes
from torch_lcc.worker import shares

FILES = {
    "0::/pod/worker": ("pod", "memory.max", "memory.current", ""),
    "4:memory:/unseen": ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}


@pytest.mark.parametrize("line", FILES)
def test_a_control_group_above_limits_the_spare_memory(tmp_path, monkeypatch, line):
    folder, limit, use, prefix = FILES[line]
    (tmp_path / "own").write_text(f"2:cpu,cpuacct:/\n{line}\n")
    monkeypatch.setattr(limits, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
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
    assert (processes.alive(os.getpid()), processes.alive(pid)) == (True, False)
    os.waitpid(pid, 0)


@pytest.mark.parametrize(
    ("line", "files", "asked", "threads"),
    [
        ("0::/pod/worker", {"pod/cpu.max": "max 100000"}, "", 32),
        ("0::/pod/worker", {"pod/cpu.max": "750000 100000"}, "", 4),
        ("0::/pod/worker", {"pod/cpu.max": "750000 100000"}, "3,1", 3),
        ("0::/", {"cpu.max": "50000 100000"}, "8", 1),
        ("2:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": "400", "cpu/cpu.cfs_period_us": "100"}, "", 2),
        ("2:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, "many", 32),
        ("", {}, "1", 1),
        ("", {}, "0", 32),
    ],
)
def test_two_workers_divide_the_quota_and_keep_to_omp_num_threads(
    tmp_path, monkeypatch, line, files, asked, threads
):
    for name, text in {**files, **({"own": line} if line else {})}.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(limits, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    monkeypatch.setattr(limits, "cores", lambda: 64)
    monkeypatch.setenv("OMP_NUM_THREADS", asked)
    assert limits.threads_for(2) == threads
