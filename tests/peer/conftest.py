import pytest

from tests.peer.running import Peers


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Three peers that host their workers. One relay serves a module's runs one after another."""
    with Peers(tmp_path_factory.mktemp("peers")) as running:
        yield running
