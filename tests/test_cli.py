import stat

import pytest

import torch_lcc as lcc
from torch_lcc import cli
from torch_lcc.field import native
from torch_lcc.launch import keys


def test_version_and_info(capsys):
    with pytest.raises(SystemExit):
        cli.main(["--version"])
    assert capsys.readouterr().out == f"torch-lcc {lcc.__version__}\n"
    assert cli.main(["info"]) == 0
    assert f"cpu kernels   {native.extension.instruction_set()}" in capsys.readouterr().out


def test_plan_lists_only_trade_offs_with_no_worker_to_spare(capsys):
    assert cli.main(["plan", "--workers", "10", "--degree", "3"]) == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[1:]]
    assert ["1", "1", "1", "2", "7", "lagrange"] in rows
    assert {row[-1] for row in rows} == {"lagrange", "repetition"}
    for t, a, s, k in (map(int, row[:4]) for row in rows):
        with pytest.raises(lcc.PlanError):
            lcc.plan(workers=10, degree=3, privacy=t, adversaries=a, stragglers=s + 1, shards=k)
    assert cli.main(["plan", "--workers", "3", "--privacy", "1"]) == 1
    assert "needs 4 workers" in capsys.readouterr().err


def test_keys_are_private_and_never_overwritten(tmp_path, capsys):
    folder = tmp_path / "keys"
    assert cli.main(["keys", str(folder), "--hosts", "a:2", "b"]) == 0
    assert [key.rank for key in keys.load(folder / "a")] == [1, 2]
    assert keys.load(folder / "owner")[0].domains == ["a", "a", "b"]
    for path in [folder, *folder.rglob("*")]:
        assert stat.S_IMODE(path.stat().st_mode) == (0o700 if path.is_dir() else 0o600)
    before = keys.load(folder)
    assert cli.main(["keys", str(folder), "--workers", "2"]) == 1
    assert "never overwritten" in capsys.readouterr().err
    assert keys.load(folder) == before


@pytest.mark.parametrize("host", ["../outside", "owner", "a:x", "a:0"])
def test_a_bad_host_writes_nothing(tmp_path, host):
    assert cli.main(["keys", str(tmp_path / "keys"), "--hosts", host]) == 1
    assert not list(tmp_path.iterdir())
