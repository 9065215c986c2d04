"""Answers a peer's offers: from the store on the event loop, and then on a worker."""

import asyncio
import time
from functools import partial

from ....cache.tasks import contained
from ....cache.tier import Namespace, PeerCache
from ....protocol.offers.search import Search
from ....protocol.offers.signer import SigningJob
from ....protocol.receive.receiving import Receiving
from ..shared import Shared
from ..workers import Turns, Work

STORE_PATIENCE = 1.0
"""For an offer and those ahead of it together, since frames wait behind them all."""
STORE_REST = 3.0
"""After the store has been too slow, offers are answered from memory for this long."""


class Signing:
    """Offers take turns with the session's frames, so none finds the blocks that it announces."""

    def __init__(
        self, receiving: Receiving, cache: PeerCache, turns: Turns, shared: Shared
    ) -> None:
        self._receiving, self._cache, self._turns, self._shared = receiving, cache, turns, shared
        self._task: asyncio.Task[None] | None = None
        self._rest_until = 0.0
        self._waited = 0.0
        """For the store, in all."""

    def on_offer(self) -> None:
        self._turns.ask(partial(self._start, self._waited + STORE_PATIENCE))

    def _start(self, most_waited: float) -> bool:
        signer = self._receiving.signer
        if not signer.offers:  # They were those of a link that is gone.
            return False
        job = signer.begin(self._cache.blocks.space())
        self._task = asyncio.create_task(self._search(job, most_waited), name="offer")
        return True

    async def _search(self, job: SigningJob, most_waited: float) -> None:
        with contained("the search for offered blocks"):
            for key, blocks in self._cache.searchable().items():
                if not job.search.is_done:
                    await self._fetch(job.search, blocks, most_waited - self._waited)
                    if self._cache.may_sign(key):
                        job.search.look(blocks.space())
        self._shared.workers.submit(Work(job.run, lambda work: self._end(job, work)))

    async def _fetch(self, search: Search, blocks: Namespace, seconds: float) -> None:
        if not blocks.layered or (start := time.monotonic()) < self._rest_until or seconds <= 0:
            return
        try:
            async with asyncio.timeout(seconds), self._shared.fetches:
                for want in search.wants(blocks.space()):
                    await blocks.fetch(want)
                await blocks.wait_for_writes()
        except TimeoutError:
            self._rest_until = time.monotonic() + STORE_REST
        self._waited += time.monotonic() - start

    def _end(self, job: SigningJob, work: Work[None]) -> None:
        with contained("the signing of blocks"):
            work.result()
            for changes in job.changes:
                self._receiving.context.record(changes)
        self._receiving.signer.end(job)
        self._turns.give_up()
