import contextlib
import gc
import os

import pytest
import torch
from hypothesis import HealthCheck, settings

import torch_lcc as lcc
from tests import spawning, timing
from tests.timing import LONG, SILENT
from torch_lcc import clock
from torch_lcc.cluster import opening, uploads
from torch_lcc.coordinator import admission, dropouts
from torch_lcc.faults import Crash, Lie
from torch_lcc.net import dialer, stream
from torch_lcc.peer import session
from torch_lcc.protocol import layout
from torch_lcc.site import link
from torch_lcc.worker.spawner import Spawner

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """What the tests import stays, so the garbage collector need never look at it."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


@pytest.fixture(scope="session", autouse=True)
def one_thread():
    """Idle OpenMP threads spin, and take the processor from the workers."""
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"  # For the processes that tests start.


@pytest.fixture(autouse=True)
def no_proxy(request, monkeypatch):
    """Test traffic stays on this machine, whatever proxy it has. Only pip may need that."""
    for name in ("HTTPS_PROXY", "https_proxy", "NO_PROXY", "no_proxy"):
        if "installing" not in request.keywords:
            monkeypatch.delenv(name, raising=False)


@pytest.fixture(scope="session", autouse=True)
def patient():
    """Nobody is left out, or warned of, for being slow until a test moves the clock on."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(clock, "now", timing.now)
        patch.setattr(stream, "_SILENT_SECONDS", 10 * LONG)
        patch.setattr(dialer, "_NOTICE_SECONDS", 1000 * LONG)
        patch.setattr(dialer, "FIRST_GREETING_SECONDS", LONG)
        patch.setattr(dropouts, "_SLOW_SECONDS", LONG)
        patch.setattr(link, "_REPORTING_SECONDS", LONG)
        patch.setattr(session, "_EXPLAINING_SECONDS", LONG)
        patch.setattr(session, "_NOTICE_SECONDS", LONG)
        for module in (admission, opening):
            patch.setattr(module, "_GRACE_SECONDS", LONG)
            patch.setattr(module, "_NOTICE_SECONDS", LONG)
        yield


@pytest.fixture(scope="session", autouse=True)
def borrowed_spawners():
    with pytest.MonkeyPatch.context() as patch:
        spawning.use(patch, spawning.Borrowed)
        yield
    spawning.close_idle()


@pytest.fixture
def own_spawners(monkeypatch):
    """For a test of how workers start and end, or of what they inherit."""
    spawning.use(monkeypatch, Spawner)


@pytest.fixture(autouse=True)
def one_thread_afterwards():
    """Some tests raise the count, and so do the kernels that galois compiles."""
    yield
    torch.set_num_threads(1)


@pytest.fixture(scope="session")
def cluster():
    """Enough for a degree-3 gradient with three shards, or for degree 9 or 11 with one."""
    with lcc.Cluster(12) as running:
        yield running


@pytest.fixture(scope="session")
def spawner():
    """Forks real workers without importing torch again."""
    with contextlib.closing(Spawner()) as running:
        yield running


@pytest.fixture
def small_pieces(monkeypatch):
    """Makes a tensor of a few hundred entries travel in several pieces, and a sum of thousands."""
    monkeypatch.setattr(layout, "PIECE_RESIDUES", 1)
    monkeypatch.setattr(uploads, "PIECE_BYTES", 2000)


@pytest.fixture(scope="session")
def small():
    with lcc.Cluster(5) as running:
        yield running


@pytest.fixture(scope="session")
def faulty():
    """As large as `cluster`, and within stragglers=2, adversaries=1."""
    with lcc.Cluster(12, faults={2: SILENT, 5: Crash(after=2), 9: Lie("one_entry")}) as running:
        yield running
