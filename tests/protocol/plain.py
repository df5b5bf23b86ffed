"""A sum's pieces in the clear, through a code that hides nothing."""

import torch

from torch_lcc.coding.encoding import Encoder, Mixed
from torch_lcc.coding.lagrange import Lagrange
from torch_lcc.field import masks
from torch_lcc.field.packed import Packed
from torch_lcc.protocol.reading import Reading


def rounded(blocks, field, size):
    """The `size` elements that a piece stands for."""
    (words,) = blocks.shares(Encoder(field, 1, 1, 1), {1: masks.residues(field, size)}, [0])
    return Packed(field, words, (size,)).unpacked()


def vectors(layout, contribution):
    return [
        rounded(contribution.piece(index), piece.field, layout.shards * piece.length)
        for index, piece in enumerate(layout.pieces)
    ]


def exactly(vector):
    """The reverse of `rounded`."""
    return Mixed(vector.flat, torch.zeros(0))


def read(layout, *pieces):
    reading = Reading(layout)
    for index, vector in enumerate(pieces):
        reading.take(index, Lagrange(vector.field, 1, 1, 0), {1: vector})
    return reading


def place(layout, index):
    """Where a segment lies in a sum of one piece."""
    (piece,) = layout.pieces
    return slice(piece.section.places[index].start, piece.section.places[index].stop)
