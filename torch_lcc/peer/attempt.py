"""One sharing of a piece, and the workers' replies to it."""

from torch import Tensor

from torch_lcc.coding.encoding import Mixed
from torch_lcc.coding.lagrange import Replies, code_for
from torch_lcc.field.tensor import FieldTensor
from torch_lcc.protocol import frames, replies
from torch_lcc.protocol.aggregation import Sharer
from torch_lcc.protocol.membership import Membership
from torch_lcc.protocol.relayed import Epoch, Post
from torch_lcc.protocol.request import SumRequest


class Attempt:
    """A site's shares for the piece with this `number` in one epoch, and what has come back.

    The link's thread fills `arrived` with each worker's sealed reply, or why it has none.
    """

    def __init__(self, member: Membership, request: SumRequest, number: int, epoch: Epoch) -> None:
        self.request, self.number, self.epoch = request, number, epoch
        self.reply_bytes = replies.sealed_bytes(self.request, 1)
        self.arrived: dict[int, Tensor | str] = {}
        self.opened: dict[int, FieldTensor] = {}
        self.excuses: dict[int, str] = {}
        self.liars: set[int] = set()
        self._member, self._plan = member, member.agreement.plan
        self.code = code_for(self._plan, request.field)
        self._secrets: dict[int, bytes] = {}

    def seal(self, sharer: Sharer, blocks: Mixed) -> tuple[Post, Tensor]:
        """Share the blocks under new masks. Call it once.

        Were one request shared twice, a relay could give the workers shares of different sharings,
        whose sum is garbage.
        """
        request, places = self.request, self.request.places(self._member.site_index)
        ranks, nowhere = range(1, self._plan.workers + 1), slice(0, 0)
        sizes = tuple((own := places.get(rank, nowhere)).stop - own.start for rank in ranks)
        payload = frames.allocate(sum(sizes))
        self._secrets = sharer.seal(request, blocks, frames.view_of(payload))
        whole = replies.sealed_bytes(request, len(request.sites))
        place = self.epoch.serial, self.number, request.piece
        return Post(*place, request.meta.decode(), sizes, whole), payload

    def agreed(self) -> Replies | None:
        """The replies that agree, once they are enough. The others are then among the `liars`."""
        if not self._open_new():
            return None
        agreed = self.code.agree(self.opened, 1, self._plan.adversaries)
        self.liars |= self.opened.keys() - (agreed or self.opened).keys()
        return agreed

    @property
    def disagreed(self) -> bool:
        """Whether enough replies came, so that only lies can be keeping the sum back."""
        return bool(self.liars) or self.code.enough(self.opened, 1, self._plan.adversaries)

    @property
    def hopeless(self) -> bool:
        """Whether no worker that may yet answer, or come back, could make a difference."""
        able = set(range(1, self._plan.workers + 1)) - self.excuses.keys()
        return able == self.opened.keys() or not self.code.enough(able, 1, self._plan.adversaries)

    def _open_new(self) -> bool:
        news = sorted(set(self.arrived) - self.opened.keys() - self.excuses.keys())
        for rank in news:
            reply, self.arrived[rank] = self.arrived[rank], ""
            if isinstance(reply, str):
                self.excuses[rank] = f"failed ({reply})"
                continue
            try:
                sealed = frames.view_of(reply)
                self.opened[rank] = replies.open_reply(self._secrets[rank], self.request, sealed)
            except ValueError as error:
                self.excuses[rank] = f"sent a bad reply, or the relay did ({error})"
                self.liars.add(rank)
        return bool(news)
