"""The common scales, which follow from the gauges in earlier sums."""

from __future__ import annotations

from collections.abc import Sequence

from torch_lcc.federation.layout import ROOM, STEP, ZERO, Layout, Segment

# A tensor that has shrunk to leave more than two steps of its gauge unused is sent again at a finer
# scale, so a sum loses at most 12 bits to its scale.
_SLACK = 2 * STEP


class Scales:
    def __init__(self) -> None:
        self._tops: dict[Segment, int | None] = {}

    def tops(self, segments: Sequence[Segment]) -> tuple[int | None, ...]:
        """A real tensor that has not been gauged yet is only gauged."""
        return tuple(self._tops.get(segment) if segment.span else 0 for segment in segments)

    def learn(self, layout: Layout, levels: Sequence[int]) -> bool:
        """Follow a sum's gauges. Returns whether its scales were fine enough."""
        fine = True
        for segment, top, level in zip(layout.segments, layout.tops, levels, strict=True):
            if level > ZERO:
                fine &= top is None or top - segment.top(level) <= _SLACK
                self._tops[segment] = segment.top(level) + ROOM
            elif top is None and not segment.optional:
                self._tops[segment] = 0  # So that sizes do not show which gradients are zero.
        return fine
