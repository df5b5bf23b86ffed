import contextlib
import json
import shutil
import ssl
from pathlib import Path

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

import torch_lcc as lcc
from torch_lcc.launch import keys
from torch_lcc.net import tls
from torch_lcc.protocol.parties import to_pem


class Foreign:
    """The end of a channel in Python's own TLS, which is another build of OpenSSL."""

    def __init__(self, context):
        self.incoming, self.outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        server = context.protocol == ssl.PROTOCOL_TLS_SERVER
        self.end = context.wrap_bio(self.incoming, self.outgoing, server)
        self.feed, self.take = self.incoming.write, self.outgoing.read

    def handshake(self):
        with contextlib.suppress(ssl.SSLWantReadError):
            self.end.do_handshake()


def handshake(server, client, rank_of=keys.rank_of):
    """The rank that the server sees."""
    ends = [(tls.Channel if isinstance(x, tls.Context) else Foreign)(x) for x in (client, server)]
    for end, other in [ends, ends[::-1]] * 2:
        end.handshake()
        if data := end.take(1 << 16):
            other.feed(data)
    assert ends[1].secured
    return rank_of(ends[1].certificate)


def holding(identity, protocol, folder):
    """A context that shows a key in any role, and checks nothing itself."""
    context = ssl.SSLContext(protocol)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    if identity:
        (folder / "pem").write_text(identity.certificate + identity.private_key)
        context.load_cert_chain(folder / "pem")
    return context


def test_keys_of_format_1_still_open(tmp_path):
    """The stored set is for this test alone and guards nothing."""
    shutil.copytree(Path(__file__).parent / "keys_format_1", tmp_path / "keys")
    for path in tmp_path.rglob("*.key"):
        path.chmod(0o600)
    owner, worker = keys.load(tmp_path / "keys")
    assert owner.domains == ["host-1"]
    assert handshake(owner.context(), worker.context()) == 1


def test_nobody_can_take_another_role(tmp_path):
    owner, first, second = keys.generate(["a", "b"])
    foreign_owner, foreigner = keys.generate(["a"])
    assert handshake(owner.context(), second.context()) == 2
    assert handshake(owner.context(), holding(first, ssl.PROTOCOL_TLS_CLIENT, tmp_path)) == 1
    for impostor in (first, foreign_owner):
        with pytest.raises(tls.TlsError, match="certificate verify failed"):
            handshake(holding(impostor, ssl.PROTOCOL_TLS_SERVER, tmp_path), second.context())
    for impostor in (foreigner, owner, None):
        with pytest.raises(tls.TlsError, match="certificate"):
            handshake(owner.context(), holding(impostor, ssl.PROTOCOL_TLS_CLIENT, tmp_path))


def test_a_server_must_be_named_owner(monkeypatch):
    key = Ed25519PrivateKey.generate()
    with monkeypatch.context() as patch:
        patch.setattr(tls, "OWNER_NAME", "other")
        authority, server, client = (
            tls.issue(name, key.public_key(), "root", key) for name in ("root", "other", "worker-1")
        )
    ends = (tls.context(x is server, authority, x, to_pem(key)) for x in (server, client))
    with pytest.raises(tls.TlsError, match="not the listener's"):
        handshake(*ends)


def test_tls_before_1_3_is_refused(tmp_path):
    owner, worker = keys.generate(["a"])
    old = holding(worker, ssl.PROTOCOL_TLS_CLIENT, tmp_path)
    old.minimum_version = old.maximum_version = ssl.TLSVersion.TLSv1_2
    with pytest.raises(tls.TlsError, match="protocol"):
        handshake(owner.context(), old)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda key: {**key, "version": 2}, "Upgrade torch_lcc"),
        (lambda key: {**key, "rank": 2}, "not that of its certificate"),
        (lambda key: {**key, "private_key": ""}, "not a usable"),
        (lambda key: [], "not a usable"),
    ],
)
def test_a_damaged_key_is_named(tmp_path, change, words):
    path = keys.save(keys.generate(["a", "b"]), tmp_path)[1]
    path.write_text(json.dumps(change(json.loads(path.read_text()))))
    with pytest.raises(lcc.ClusterError, match=words):
        keys.load(path)


def test_exposed_mixed_and_missing_keys_are_refused(tmp_path):
    with pytest.raises(lcc.ClusterError, match="torch-lcc keys"):
        keys.load(tmp_path)
    path, _ = keys.save(keys.generate(["a"]), tmp_path / "one")
    keys.save(keys.generate(["a"]), tmp_path / "two")
    with pytest.raises(lcc.ClusterError, match="different clusters"):
        keys.load(tmp_path)
    path.chmod(0o644)
    with pytest.raises(lcc.ClusterError, match="chmod 600"):
        keys.load(path)


def test_a_private_key_never_shows_in_a_repr():
    assert "PRIVATE" not in repr(keys.generate(["a"]))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_a_key_opens_however_an_editor_saved_it(tmp_path, encoding):
    identities = keys.generate(["a"])
    path = keys.save(identities, tmp_path)[1]
    path.write_text(path.read_text(), encoding, newline="\r\n")
    (path.parent / f"._{path.name}").write_bytes(b"\0\5\26\7")
    assert keys.load(tmp_path) == identities


@pytest.mark.parametrize("item", ["a", "a/worker-1.key"])
def test_a_kubernetes_secret_opens_even_while_it_is_replaced(tmp_path, item):
    keys.save(keys.generate(["a"]), tmp_path / "..2026_01_01")
    current = keys.generate(["a"])
    keys.save(current, tmp_path / "..2026_02_02")
    (tmp_path / "..data").symlink_to("..2026_02_02")
    (tmp_path / Path(item).name).symlink_to(f"..data/{item}")
    (tmp_path / "loop").symlink_to(".")
    (tmp_path / "alias.key").symlink_to("..data/a/worker-1.key")
    assert keys.load(tmp_path) == current[1:]


@pytest.mark.parametrize("mode", [0o440, 0o640, 0o444], ids=oct)
def test_a_group_may_read_only_a_read_only_key_of_roots(tmp_path, mode):
    identities = keys.generate(["a"])
    path = keys.save(identities, tmp_path)[1]
    path.chmod(mode)
    if (mode, path.stat().st_uid) == (0o440, 0):
        assert keys.load(path) == identities[1:]
    else:
        with pytest.raises(lcc.ClusterError, match="defaultMode"):
            keys.load(path)
