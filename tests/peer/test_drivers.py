"""Finding the trainer behind a backward pass."""

import gc
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from types import FunctionType, SimpleNamespace

import pytest

from torch_lcc.peer.torch_internals import driver_of_backward


@pytest.mark.parametrize("other_thread", [False, True], ids=["cpu", "as on a gpu"])
def test_a_trainer_is_found_without_risking_a_deadlock(monkeypatch, other_thread):
    """Python 3.11 can hang for good if it collects garbage while it lists the threads."""
    collecting, frames, user = [], sys._current_frames, threading.get_ident()

    def listed():
        collecting.append(gc.isenabled())
        return frames()

    def backward(self, ask):
        return ask()

    def ask():
        if not other_thread:
            return driver_of_backward(user)
        with ThreadPoolExecutor() as pool:
            return pool.submit(driver_of_backward, user).result()

    monkeypatch.setattr(sys, "_current_frames", listed)
    theirs = FunctionType(backward.__code__, {"__name__": "accelerate.accelerator"})
    assert theirs(SimpleNamespace(sync_gradients=False), ask).steps is False
    assert collecting == [False] * other_thread
    assert gc.isenabled()
