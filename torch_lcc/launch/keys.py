"""Identities: who is the owner, and which evaluation point each worker has.

One certificate authority signs a cluster's certificates and its key is then discarded, so no
identity can be added later. Only the owner's certificate can act as a TLS server.
"""

import os
import re
import ssl
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.x509.oid import NameOID

from torch_lcc.errors import ClusterError, check_count
from torch_lcc.files import read_private, write_private
from torch_lcc.net import tls
from torch_lcc.net.tls import OWNER_NAME, issue
from torch_lcc.protocol.agreement import MAX_WORKERS
from torch_lcc.protocol.parties import to_pem

OWNER = 0
_FORMAT, _VERSION = "torch_lcc key", 1


@dataclass(frozen=True)
class Identity:
    """One key file. `rank` is 0 for the owner, whose `domains` name each worker's host."""

    rank: int
    authority: str
    certificate: str
    private_key: str = field(repr=False)
    domains: list[str]

    @property
    def title(self) -> str:
        return f"worker {self.rank}"

    def context(self) -> tls.Context:
        """Mutually authenticated TLS 1.3 that trusts this cluster's authority and no other."""
        return tls.context(self.rank == OWNER, self.authority, self.certificate, self.private_key)


def rank_of(certificate: bytes) -> int:
    """The rank in a certificate that TLS has verified."""
    subject = x509.load_der_x509_certificate(certificate).subject
    name = str(subject.get_attributes_for_oid(NameOID.COMMON_NAME)[0].value)
    return OWNER if name == OWNER_NAME else int(name.removeprefix("worker-"))


def generate(domains: Sequence[str]) -> list[Identity]:
    """The owner's identity, then one for each worker; `domains` gives their hosts."""
    check_count("the number of workers", len(domains), 1, MAX_WORKERS)
    for domain in domains:
        if domain == OWNER_NAME or not re.fullmatch(r"\w[\w.-]{0,99}", domain):
            raise ValueError(f"a host needs a plain name other than {OWNER_NAME!r}, got {domain!r}")
    signer = Ed25519PrivateKey.generate()
    authority = issue("authority", signer.public_key(), "authority", signer)
    identities = []
    for rank in range(len(domains) + 1):
        key = Ed25519PrivateKey.generate()
        certificate = issue(_name(rank), key.public_key(), "authority", signer)
        known = list(domains) if rank == OWNER else []
        identities.append(Identity(rank, authority, certificate, to_pem(key), known))
    return identities


def save(identities: Sequence[Identity], folder: Path) -> list[Path]:
    """Write what `generate` returned, with a private subfolder for the owner and each host."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise FileExistsError(f"{folder} is not an empty folder; keys are never overwritten")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    paths = []
    for identity, host in zip(identities, [OWNER_NAME, *identities[OWNER].domains], strict=True):
        (folder / host).mkdir(mode=0o700, exist_ok=True)
        paths.append(folder / host / f"{_name(identity.rank)}.key")
        write_private(paths[-1], {"format": _FORMAT, "version": _VERSION, **asdict(identity)})
    return paths


def load(path: str | os.PathLike[str]) -> list[Identity]:
    """The identities in a key file or under a folder, by rank."""
    root = Path(path).expanduser()
    files = [root] if root.is_file() else _key_files(root)
    if not files:
        raise ClusterError(
            f"{root} holds no key. Make keys with `torch-lcc keys FOLDER --workers N`."
        )
    identities = sorted(map(_read, files), key=lambda identity: identity.rank)
    if len({identity.authority for identity in identities}) > 1:
        raise ClusterError(f"{root} mixes the keys of different clusters; keep one set in it")
    if len({identity.rank for identity in identities}) < len(identities):
        raise ClusterError(f"{root} holds two copies of one key; remove one")
    return identities


def _key_files(root: Path) -> list[Path]:
    """Each key file under a folder once, however many symbolic links lead to it."""
    found: dict[Path, Path] = {}
    visited: set[str] = set()
    for folder, subfolders, names in os.walk(root, followlinks=True):
        if (real := os.path.realpath(folder)) in visited:
            subfolders.clear()
            continue
        visited.add(real)
        # Kubernetes keeps a secret's old and new versions under "..", and links to the current one.
        subfolders[:] = sorted(name for name in subfolders if not name.startswith(".."))
        # An archive made on macOS puts a "._" file of metadata beside each file.
        for name in sorted(names):
            if name.endswith(".key") and not name.startswith("._"):
                found.setdefault(Path(os.path.realpath(Path(folder, name))), Path(folder, name))
    return list(found.values())


def _read(path: Path) -> Identity:
    try:
        identity = Identity(**read_private(path, _FORMAT, _VERSION))
        if identity.rank != rank_of(ssl.PEM_cert_to_DER_cert(identity.certificate)):
            raise ValueError("its rank is not that of its certificate")
        identity.context()
    except (OSError, ValueError, TypeError, KeyError, AttributeError) as error:
        raise ClusterError(f"{path} is not a usable torch_lcc key: {error}") from error
    return identity


def _name(rank: int) -> str:
    return OWNER_NAME if rank == OWNER else f"worker-{rank}"
