"""A relay that a test can watch and misuse, and the means of a dishonest site."""

from typing import NamedTuple

import pytest

from tests.protocol.plain import exactly, rounded
from torch_lcc.net.link import Link
from torch_lcc.protocol import frames
from torch_lcc.protocol.frames import Header, Kind
from torch_lcc.relay import switchboard
from torch_lcc.relay.switchboard import Switchboard


class Frame(NamedTuple):
    """A frame between the relay and the party with this rank."""

    rank: int
    kind: int
    sequence: int
    meta: dict
    payload: bytes

    @classmethod
    def of(cls, rank, data):
        kind, sequence, size, _ = Header.unpack(data[: frames.HEADER_BYTES])
        meta, payload = data[frames.HEADER_BYTES :][:size], data[frames.HEADER_BYTES + size :]
        return cls(rank, kind, sequence, frames.decode_meta(meta), bytes(payload))

    def buffers(self):
        meta = frames.encode_meta(self.meta)
        header = Header(self.kind, self.sequence, len(meta), len(self.payload))
        return [memoryview(header.pack() + meta + self.payload)]


class Rogue:
    """Acts for every relay that is opened in its `with` block. Tests replace the first three."""

    def sending(self, frame):
        """What a site gets in place of this frame, if anything."""
        return frame

    def receiving(self, frame):
        """Called when a whole frame has come, before the relay acts on it."""

    def reviewing(self):
        """Called on each of the hub's turns, before the relay's own review."""

    def __enter__(self):
        self.received, self.sent, self._patch = [], [], pytest.MonkeyPatch()
        rogue, tell, read = self, Link.tell, Link._read

        class Watched(Switchboard):
            def review(self, hub):
                rogue.board, rogue.hub = self, hub
                rogue.reviewing()
                super().review(hub)

        def told(link, topic, buffers):
            if frame := rogue.sending(Frame.of(link.rank, b"".join(buffers))):
                rogue.sent.append(frame)
                tell(link, topic, frame.buffers())

        def recorded(link):
            data = b""
            for buffer in read(link):
                yield buffer
                data += bytes(buffer)
                if data == frames.HEARTBEAT:
                    data = b""
                elif len(data) == frames.HEADER_BYTES + sum(Header.unpack(data[:21])[2:]):
                    rogue.received.append(Frame.of(link.rank, data))
                    data = b""
                    rogue.receiving(rogue.received[-1])

        self._patch.setattr(switchboard, "Switchboard", Watched)
        self._patch.setattr(Link, "tell", told)
        self._patch.setattr(Link, "_read", recorded)
        return self

    def __exit__(self, *_):
        self._patch.undo()

    @property
    def number(self):
        """Of the piece that the workers were last asked for."""
        return next(reversed(self.board._rounds), None)

    def of_kind(self, kind):
        return [frame for frame in self.received if frame.kind == kind]

    def posts(self, rank):
        return [frame for frame in self.of_kind(Kind.SHARES) if frame.rank == rank]

    def overlook_differences(self):
        """From now on it hands the workers all shares with the first site's request."""

        def reviewing():
            first, *others = self.board._shares
            for held in others:
                for number in held.keys() & first.keys():
                    held[number] = held[number]._replace(post=first[number].post)

        self.reviewing = reviewing


def tamper(peer, change):
    """Have `change(layout, vector)` edit all that a site sends. Returns the decoded pieces."""
    session, decoded = peer._sums.session, []
    add = session.add

    def changed(call, layout, cut, take, *rest):
        def edited(index):
            piece = layout.pieces[index]
            vector = rounded(cut(index), piece.field, layout.shards * piece.length)
            change(layout, vector)
            return exactly(vector)

        def noted(*arguments):
            decoded.append((layout, take(*arguments)))
            return decoded[-1][1]

        add(call, layout, edited, noted, *rest)

    session.add = changed
    return decoded
