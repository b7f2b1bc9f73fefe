"""Telling calls that lost or gained their price from calls that stopped or began."""

from collections import defaultdict
from dataclasses import dataclass, field
from decimal import Decimal

from usage.metering.cost import ZERO
from usage.reports.drivers import ONE, Work

Model = tuple[str, str]


@dataclass
class Calls:
    """One tenant's skill and phase in one period: the priced work on each model, and the requests with no cost."""

    priced: dict[Model, Work] = field(default_factory=lambda: defaultdict(Work))
    unpriced: int = 0

    @property
    def requests(self) -> Decimal:
        return Decimal(sum(work.requests for work in self.priced.values()))

    @property
    def cost(self) -> Decimal:
        return sum((work.cost for work in self.priced.values()), ZERO)


def comparable(before: Calls, after: Calls) -> tuple[Work, Work]:
    """The two periods' priced work, without as many requests as seem to have been unpriced in the other."""
    return _without_lost(before, after), _without_lost(after, before)


def _without_lost(own: Calls, other: Calls) -> Work:
    """The requests that are lost are taken from the models that have fewer in the other period."""
    lost = max(min(Decimal(other.unpriced - own.unpriced), own.requests - other.requests), ZERO)
    fewer = {
        model: max(work.requests - other.priced.get(model, Work()).requests, 0) for model, work in own.priced.items()
    }
    whole = Work()
    for model, work in own.priced.items():
        kept = 1 - lost * fewer[model] / (sum(fewer.values()) * work.requests) if lost and fewer[model] else ONE
        whole.add(work, kept)
    return whole
