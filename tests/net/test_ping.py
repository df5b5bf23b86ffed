"""`torch-lcc ping` names the step that fails, and disturbs nobody."""

import contextlib
import socket
import ssl
from dataclasses import replace

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from torch import nn

from tests.helpers import free_port
from tests.net.middlebox import Middlebox
from tests.peer.running import Peers
from tests.studies.running import Files, _in_thread, rows, sites_for
from tests.timing import LONG
from torch_lcc import cli
from torch_lcc.cli import ping as ping_module
from torch_lcc.cli.study import create_party, read_public
from torch_lcc.net import gate, tls
from torch_lcc.protocol import drafting
from torch_lcc.protocol.parties import to_pem


@pytest.fixture
def ping(tmp_path, capsys, monkeypatch):
    """Returns the steps that pass, and the last words, for an agreement with some edits."""
    monkeypatch.setattr(ping_module, "FIRST_GREETING_SECONDS", LONG)

    def run(study, name="basel", **edits):
        (path := tmp_path / "own.toml").write_text(drafting.dump(replace(study.agreement, **edits)))
        status = cli.main(["ping", str(path), "--key", str(study.key(name))])
        out, err = capsys.readouterr()
        assert status == ("error:" in err)
        return [line.split()[0] for line in out.splitlines() if line[15:17] == "ok"], err

    return run


def test_it_passes_beside_a_running_party_with_the_same_key(tmp_path, ping):
    files = Files(tmp_path, data := rows([5, 7]))
    with files.running(sites_for(nn.Linear(4, 3), data)) as federation:
        for name in ("basel", "w1"):
            assert ping(files, name) == (["name", "route", "certificate", "agreement"], "")
        members = federation._study.hub.roster.members.values()
        assert [(member.joins, str(member)) for member in members] == [(1, "is connected")] * 4
    assert "needs a site's or a worker's" in ping(files, "hq")[1]


def test_the_name_the_route_and_the_proxy(tmp_path, ping, monkeypatch):
    study = Peers(tmp_path, address=f"127.0.0.1:{free_port()}")
    passed, error = ping(study)
    assert (passed, "The route fails" in error, "refused" in error) == (["name"], True, True)
    with Middlebox(answer=b"HTTP/1.1 403 No\r\n\r\n") as proxy:
        monkeypatch.setenv("HTTPS_PROXY", f"me:secret@{proxy.address}")
        error = ping(study)[1]
        assert ("the proxy fails" in error, "403" in error, "secret" in error) == (
            True,
            True,
            False,
        )
        with study:
            assert ping(study) == (["name", "route", "certificate", "agreement"], "")
    assert "the proxy fails: the proxy itself cannot be reached" in ping(study)[1]
    with Middlebox(answer=b"HTTP/1.1 502 No\r\n\r\n") as proxy:
        monkeypatch.setenv("HTTPS_PROXY", proxy.address)
        passed, error = ping(study)
        assert (passed, error.count("Check that the relay runs")) == (["proxy", "name"], 2)
    with study, Middlebox(study.agreement.address) as proxy:
        monkeypatch.setenv("HTTPS_PROXY", proxy.address)
        assert ping(study) == (["proxy", "certificate", "agreement"], "")
    monkeypatch.setenv("NO_PROXY", "*")

    def unknown(*_, **__):
        raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")

    monkeypatch.setattr(socket, "getaddrinfo", unknown)
    assert "The name fails: relay.invalid" in ping(study, address="relay.invalid:443")[1]


def test_a_middlebox_that_replaces_the_certificate_is_named(tmp_path, ping):
    study, key = Peers(tmp_path, address=f"127.0.0.1:{free_port()}"), Ed25519PrivateKey.generate()
    (pem := tmp_path / "pem").write_text(
        tls.issue("owner", key.public_key(), "Inspector\nCA", key) + to_pem(key)
    )
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(pem)

    def inspect():
        with contextlib.suppress(OSError):
            context.wrap_socket(listener.accept()[0], server_side=True)

    with gate.listen(study.agreement.address, own=True) as listener:
        _in_thread(inspect)
        passed, error = ping(study)
    assert passed == ["name", "route"]
    assert "The certificate fails: a middlebox" in error
    assert "CN=Inspector\\nCA" in error


def test_other_terms_another_relay_and_an_unknown_key_blame_the_agreement(tmp_path, ping):
    stranger = read_public(create_party("stranger", tmp_path)[1])
    with Peers(tmp_path, workers=2) as study:
        for name, edits, words in (
            ("basel", {"rate": 0.5}, "the agreements differ"),
            ("basel", {"relay": stranger}, "of another study"),
            ("stranger", {"sites": (*study.agreement.sites, stranger)}, "does not know this key"),
        ):
            error = ping(study, name, **edits)[1]
            assert "The agreement fails" in error
            assert words in error
