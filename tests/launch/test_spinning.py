import psutil
import torch
from torch import nn

import torch_lcc as lcc
from tests.helpers import wait_until
from tests.timing import LONG, skip
from torch_lcc.launch import limits, spinning


def test_rounds_crowd_openmp_for_a_while_and_change_no_setting(small, monkeypatch):
    def threads():
        return {thread.id for thread in psutil.Process().threads()}

    model, x = lcc.LCCDataParallel(nn.Linear(5, 2), small), torch.randn(9, 5)
    crowd = spinning._Crowd()
    monkeypatch.setattr(spinning, "LINGER_SECONDS", LONG)
    monkeypatch.setattr(spinning, "discourage", crowd.call)
    model(x)
    assert crowd._thread is None  # One thread leaves none idle.
    torch.set_num_threads(2)
    before = threads()
    wait_until(lambda: model(x) is None or len(threads() - before) >= max(2, limits.cores()))
    started = threads() - before
    skip(LONG + 1)
    wait_until(lambda: len(started - threads()) >= max(2, limits.cores()))
    assert torch.get_num_threads() == 2
