"""A worker's reply to peers, which the relay forwards and can neither read nor forge.

The worker encrypts its sum once, under a new key. Each site gets a **slip** with that key, which
is encrypted under the secret that this site sent the worker, and bound to the request and to the
ciphertext. Every site knows the reply's key, so without the last one could forge it for another.
"""

import os
from collections.abc import Sequence

from torch import Tensor

from torch_lcc.coding.lagrange import well_formed
from torch_lcc.field.packed import Packed, words_of
from torch_lcc.field.tensor import FieldTensor
from torch_lcc.protocol import frames, sealing
from torch_lcc.protocol.frames import view_of
from torch_lcc.protocol.relayed import SLIP_BYTES
from torch_lcc.protocol.request import SumRequest

_SLIP, _BODY = "slip", "reply"


def sealed_bytes(request: SumRequest, slips: int) -> int:
    """The size of a reply: a worker's has a slip for each site, and a site gets just its own."""
    return slips * SLIP_BYTES + sealing.ENCRYPTION_BYTES + request.reply_bytes


def seal(secrets: Sequence[bytes], request: SumRequest, total: FieldTensor) -> Tensor:
    """A slip under each site's secret, then the ciphertext."""
    reply, key = frames.allocate(sealed_bytes(request, len(secrets))), os.urandom(sealing.KEY_BYTES)
    body = view_of(reply)[len(secrets) * SLIP_BYTES :]
    sealing.encrypt(key, _BODY, request.digest, view_of(words_of(total)), body)
    for site, secret in enumerate(secrets):
        place = view_of(reply)[site * SLIP_BYTES :][:SLIP_BYTES]
        sealing.encrypt(secret, _SLIP, request.digest, memoryview(key), place, body)
    return reply


def open_reply(secret: bytes, request: SumRequest, reply: memoryview) -> FieldTensor:
    """The sum in a site's slip and the ciphertext after it.

    Raises `ValueError` unless the worker that has this secret made them for this very request.
    """
    key, body = memoryview(bytearray(sealing.KEY_BYTES)), reply[SLIP_BYTES:]
    sealing.decrypt(secret, _SLIP, request.digest, reply[:SLIP_BYTES], key, body)
    words = frames.allocate(request.reply_bytes)
    sealing.decrypt(bytes(key), _BODY, request.digest, body, view_of(words))
    if not well_formed(total := Packed(request.field, words, (request.length,))):
        raise ValueError("it holds numbers outside the field")
    return total
