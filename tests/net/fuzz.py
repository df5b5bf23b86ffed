"""Feeds mutated frames and programs to both ends' parsers, under a memory cap."""

import json
import random
import resource
import socket
import sys
from collections import Counter
from dataclasses import replace

import psutil
import torch

import torch_lcc as lcc
from torch_lcc.launch import keys
from torch_lcc.net.endpoint import Dismissed
from torch_lcc.net.holdings import Parcel
from torch_lcc.net.link import Link, Mailbox, Violation
from torch_lcc.program import format, interpreter
from torch_lcc.program.format import Op, Program
from torch_lcc.protocol import frames
from torch_lcc.protocol.frames import Header, Kind
from torch_lcc.protocol.programs import Request
from torch_lcc.worker.server import Server

FIELD = lcc.Field(20)
WINDOW = (2, 2, 1, 1, 0, 0, 1, 1)
PROGRAM = Program(
    ((2, 3), (3, 2)),
    (
        *(Op("matmul", (0, 1), ()), Op("permute", (2,), (1, 0)), Op("add", (2, 3), ())),
        *(Op("scale", (4,), (7,)), Op("reshape", (5,), (1, 1, 2, 2)), Op("unfold", (6,), WINDOW)),
        *(Op("fold", (7,), (*WINDOW, 2, 2)), Op("sum", (8,), (0,)), Op("zeros", (), (1, 2, 2))),
        *(Op("cat", (9, 10), (0,)), Op("slice", (11,), (0, 0, 2, 2)), Op("reshape", (12,), (4,))),
        *(Op("take", (13,), (3, 0)), Op("expand", (14,), (2, 2)), Op("mul", (15, 2), ())),
    ),
    (16,),
)
REQUEST = Request(PROGRAM, FIELD, {}, [[0, 1]], seeded=[[2]])
ODD = [0, 1, 2, 3, -1, 7, 2**31, 2**63, -(2**70), 10**400, 1.5, True, None, "add", [], [[]], {}]
OWNER, WORKER = keys.generate(["host"])


def mutated(value, rng):
    if isinstance(value, dict) and value:
        key = rng.choice(list(value))
        return {**value, key: mutated(value[key], rng)}
    if isinstance(value, list) and value and rng.random() < 0.9:
        i = rng.randrange(len(value))
        return (
            value[:i] + [mutated(value[i], rng)] * rng.choice([1, 1, 1, 1, 0, 2]) + value[i + 1 :]
        )
    return rng.choice(ODD)


def damaged(data, rng):
    data = bytearray(data)
    for _ in range(rng.choice([0, 1, 1, 3])):
        data[rng.randrange(min(len(data), rng.choice([frames.HEADER_BYTES, 10**6])))] = (
            rng.randrange(256)
        )
    return bytes(data)


def feed(reader, data):
    for buffer in reader:
        if len(buffer) > len(data):
            return
        buffer[:], data = data[: len(buffer)], data[len(buffer) :]


def program(rng):
    parsed = format.parse(json.dumps(mutated(json.loads(PROGRAM.text), rng)))
    if parsed.inputs and all(torch.Size(shape).numel() < 10**6 for shape in parsed.shapes):
        inputs = [FIELD.from_int(torch.ones(shape, dtype=torch.int64)) for shape in parsed.inputs]
        assert [y.shape for y in interpreter.run(parsed, inputs)] == parsed.output_shapes


def from_worker(rng, context=OWNER.context()):  # noqa: B008
    with socket.socket() as sock:
        link = Link(sock, "127.0.0.1", context, lambda *_: None)
        link.rank = rng.choice([0, 1, 1, 1])
        link._remember(Mailbox(rng.choice([REQUEST, replace(REQUEST, stored={0: 1})])))
        link.holdings.store(Parcel(1, (1,), b"", torch.zeros(1)))
        link.holdings.next_frame()
        kind = rng.choice([Kind.RESULT, Kind.RESULT, *Kind])
        note = rng.choice(
            [
                b"",
                b"",
                b"[" * 4000,
                json.dumps(mutated({"reason": "x", "names": [1]}, rng)).encode(),
            ]
        )
        payload = [torch.zeros(8 * (kind == Kind.RESULT), dtype=torch.int16)]
        feed(
            link._read(),
            damaged(b"".join(frames.frame(kind, note, payload, 1)) * rng.choice([1, 2]), rng),
        )


def from_owner(rng, server):
    store = {"name": 1, "primes": list(FIELD.primes), "shape": [3, 4]}
    piece = {**store, "within": {"whole": 2, "shape": [5, 4], "start": 8}}
    welcome = {"ticket": "t", "keep": [1], "device": "cpu", "faults": []}
    kind, meta = rng.choice(
        [
            *[(Kind.RUN, json.loads(REQUEST.meta))] * 2,
            *((Kind.STORE, store), (Kind.STORE, piece), (Kind.FREE, {"names": [1]})),
            (Kind.WELCOME, welcome),
        ]
    )
    body = json.dumps(mutated(meta, rng) if rng.random() < 0.7 else meta).encode()
    data = Header(kind, 1, len(body), 48).pack() + body + bytes(48)
    server.welcomed = kind != Kind.WELCOME
    feed(server._read(), damaged(data, rng))


def main(cases):
    torch.set_num_threads(1)
    server = Server(socket.socket(), WORKER, 0)
    targets = {
        "program": (program, ValueError),
        "from_worker": (from_worker, (Violation, ConnectionResetError)),
        "from_owner": (lambda rng: from_owner(rng, server), (ValueError, Dismissed)),
    }
    fuzz(targets, cases)


def fuzz(targets, cases):
    """`targets` has, by name, a function of a generator and the errors with which it may refuse."""
    cap = psutil.Process().memory_info().vms + (256 << 20)
    resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
    outcomes = Counter()
    for seed in range(cases):
        for name, (target, refusals) in targets.items():
            try:
                target(random.Random(seed))
                outcomes[f"{name} accepted"] += 1
            except refusals:
                outcomes[f"{name} refused"] += 1
            except Exception as error:
                raise AssertionError(f"{name} failed with seed {seed}") from error
    print(json.dumps(outcomes))


if __name__ == "__main__":
    main(int(sys.argv[1]))
