"""Memory for links that are still at their hellos.

A session holds its link's share of the budget until it closes, with or without a link, so that
nothing can take its place. Only the hellos tell its returning link from a new one, so a full site
must still greet a few.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from ...protocol.budget import Budget
from ..link.link import Link
from .registry import SessionRegistry

SPARE_GREETINGS = 4
"""For links that return before the old ones are known to be dead. Outside the budget."""


class OverBudgetError(Exception):
    pass


class HandshakeBudget:
    def __init__(self, budget: Budget, registry: SessionRegistry) -> None:
        self._budget = budget
        self._registry = registry
        self._paid: set[Link] = set()
        self._unpaid: set[Link] = set()

    @contextmanager
    def greeting(self, link: Link) -> Iterator[None]:
        if self._budget.admit(links=1):
            self._paid.add(link)
        else:
            # The share of a session that waits for its link is lying unused.
            unused = sum(map(self._registry.is_waiting, self._registry.sessions))
            if len(self._unpaid) >= unused + SPARE_GREETINGS:
                raise OverBudgetError
            self._unpaid.add(link)
        try:
            yield
        finally:
            self._unpaid.discard(link)
            if link in self._paid:
                self._paid.remove(link)
                self._budget.admit(links=-1)

    def pay(self, link: Link) -> None:
        """A link that resumes nothing needs a share of its own."""
        if link in self._unpaid:
            while not self._budget.admit(links=1):
                if not self._registry.make_room():
                    raise OverBudgetError
            self._unpaid.remove(link)
            self._paid.add(link)

    @contextmanager
    def handing_over(self, link: Link) -> Iterator[None]:
        """The session that the block adds keeps the link's share."""
        self.pay(link)
        yield
        self._paid.remove(link)
