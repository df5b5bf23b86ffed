"""Field arithmetic and coding, in one process."""

from __future__ import annotations

import random
from functools import partial

import numpy as np
import torch

import torch_lcc as lcc
from benchmarks.measure import once, peer, row, side_by_side, threads
from torch_lcc.coding.encoding import weights as interpolation
from torch_lcc.field import masks, native
from torch_lcc.field.tensor import FieldTensor
from torch_lcc.program import interpreter
from torch_lcc.program.format import Op, Program

SIZE = 1024


def product() -> None:
    narrow, wide = lcc.Field(bits=51), lcc.Field(bits=61)
    a, b = masks.uniform(wide, (SIZE, SIZE)), masks.uniform(wide, (SIZE, SIZE))
    x, y = torch.randn(2, SIZE, SIZE, dtype=torch.float64)
    contenders = {
        "51": lambda: a.narrowed(narrow) @ b.narrowed(narrow),
        "61": lambda: a @ b,
        "torch": lambda: x @ y,
        "NumPy": lambda: x.numpy() @ y.numpy(),
    }
    best = native.extension.instruction_set()

    def with_avx2() -> None:
        native.extension.use_instruction_set("avx2")
        contenders["51"]()
        native.extension.use_instruction_set(best)

    if "avx2" in native.extension.instruction_sets()[1:]:
        contenders["avx2"] = with_avx2
    if flint := peer("flint"):
        prime = 2**61 - 1
        m = flint.nmod_mat(SIZE, SIZE, [random.randrange(prime) for _ in range(SIZE**2)], prime)
        contenders["flint"] = lambda: m * m
    for count in (2, 1):
        if flint:
            flint.ctx.threads = count
        with threads(count):
            t = side_by_side(contenders, 5, burst=5)
        work = f"1024³ product, {count} thread{'s' * (count > 1)}"
        faster = min("torch", "NumPy", key=t.__getitem__)
        row(f"{work}, 51 bits", t["51"], f"the faster `float64`, {faster}'s", t[faster])
        if "avx2" in t:
            row(f"{work}, 51 bits, AVX2 only", t["avx2"], "torch's `float64`", t["torch"])
        if flint:
            row(f"{work}, 64 bits", t["61"], "python-flint, 61 bits", t["flint"])
    if galois := peer("galois"):
        matrices = [galois.GF(p).Random((SIZE, SIZE)) for p in narrow.primes]
        t = side_by_side({"ours": contenders["51"], "galois": lambda: [m @ m for m in matrices]}, 3)
        row("1024³ product, 2 threads, 51 bits", t["ours"], "galois, the same primes", t["galois"])


def gram() -> None:
    field, rows, features = lcc.Field(bits=64), 60_000, 784
    x = masks.uniform(field, (rows, features))
    words = x.residues.view(torch.int64)
    for outputs in (1, 10):
        shapes = (rows, features), (outputs, features), (rows, outputs)
        steps = [Op("permute", (1,), (1, 0)), Op("matmul", (0, 3), ()), Op("add", (4, 2), ())]
        steps += [Op("permute", (5,), (1, 0)), Op("matmul", (6, 0), ())]
        inputs = [x, *(masks.uniform(field, shape) for shape in shapes[1:])]
        run = partial(interpreter.run, Program(shapes, tuple(steps), (7,)), inputs)
        with threads(1):
            t = side_by_side({"ours": run, "read": words.sum})
        work = f"Xᵀ(Xw) on a {x.residues.nbytes / 1e6:.0f} MB share, {outputs} output"
        row(work + "s" * (outputs > 1), t["ours"], "reading it once", t["read"])


def encoding() -> None:
    field, entries = lcc.Field(bits=51), 1_000_000
    code = lcc.LagrangeCode(field, workers=12, shards=3, privacy=1)
    blocks = [masks.uniform(field, (entries,)) for _ in range(3)]
    shares = code.encode(blocks)
    matrix = interpolation(field.primes, (0, -1, -2, -3), tuple(range(1, 13))).long().numpy()
    data = torch.stack([block.residues for block in blocks], 1).long().numpy()

    def with_numpy() -> None:
        for weights, values, p in zip(matrix, data, field.primes, strict=True):
            mask = np.random.default_rng().integers(p, size=(1, entries))
            np.dot(weights, np.vstack([values, mask])) % p

    with threads(1):
        t = side_by_side(
            {
                "ours": lambda: code.encode(blocks),
                "copy": lambda: [share.residues.clone() for share in shares],
                "numpy": with_numpy,
            },
            5,
        )
    work = "Encoding 3 × 10⁶ entries with masks (K=3, T=1, N=12)"
    row(work, t["ours"], "copying the output", t["copy"])
    row(work, t["ours"], "NumPy `int64` dot and mod", t["numpy"])


def decoding() -> None:
    field, entries, workers = lcc.Field(bits=51), 1_000_000, 11
    code = lcc.LagrangeCode(field, workers=workers, shards=3, privacy=1)
    shares = code.encode([masks.uniform(field, (entries,)) for _ in range(3)])
    clean = {rank: share * share for rank, share in enumerate(shares, 1)}
    wild = {**clean, 2: masks.uniform(field, (entries,)), 7: masks.uniform(field, (entries,))}
    sly = dict(clean)
    for rank, entry in ((2, -2), (7, -1)):
        sly[rank] = FieldTensor(field, clean[rank].residues.clone())
        sly[rank].residues[-1, entry] = int(clean[rank].residues[-1, entry] == 0)
    decode = partial(code.decode, degree=2, adversaries=2)
    if not decode(wild)[1] == decode(sly)[1] == {2, 7}:
        raise AssertionError("the decoder named the wrong liars")
    cases = {"clean": clean, "wild": wild, "sly": sly}
    with threads(1):
        t = side_by_side({name: partial(decode, replies) for name, replies in cases.items()})
    work = "Decoding 10⁶ entries (N=11, R=7)"
    row(f"{work}, 2 random liars", t["wild"], "no liar", t["clean"])
    row(f"{work}, 2 liars in the last entries", t["sly"], "no liar", t["clean"])
    if galois := peer("galois"):
        gf, sample = galois.GF(8191), 2000
        # 13 divides 8190; dropping two message symbols gives the same (11, 7) code shape.
        rs = galois.ReedSolomon(13, 9, field=gf)
        words = rs.encode(gf.Random((sample, 7)))
        words[:, [1, 6]] += gf.Random((sample, 2), low=1)
        rs.decode(words[:2])
        scaled = once(lambda: rs.decode(words)) * entries * len(field.primes) / sample
        row(f"{work}, 2 random liars", t["wild"], "galois, scaled from 2,000 entries", scaled)
