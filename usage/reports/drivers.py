"""Splitting a change in the cost of one piece of work into its causes.

Start from the earlier period and swap in the later one's figures, one cause at a time. Each cause gets what its
swap adds, so the causes add up to the change exactly.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from decimal import Decimal

from usage.metering.cost import ZERO
from usage.values import PICODOLLAR

DRIVERS = ("requests", "tokensPerRequest", "modelMix", "priceChanges", "cacheUse", "retries")
ONE = Decimal(1)


@dataclass
class ModelUse:
    """The final attempts on one model."""

    input: Decimal | int = 0
    output: Decimal | int = 0
    weighted_input: Decimal = ZERO
    """Input with each cached token counted as the fraction of an uncached one that it pays."""
    input_cost: Decimal = ZERO
    output_cost: Decimal = ZERO

    def add(self, other: "ModelUse") -> None:
        self.input += other.input
        self.output += other.output
        self.weighted_input += other.weighted_input
        self.input_cost += other.input_cost
        self.output_cost += other.output_cost

    @property
    def cache_factor(self) -> Decimal:
        return self.weighted_input / self.input if self.input else ONE


@dataclass
class Work:
    """The priced calls of one tenant's skill and phase in one period."""

    requests: Decimal | int = 0
    cache_hits: Decimal | int = 0
    """The requests that the app's own cache answered."""
    cost: Decimal = ZERO
    final_cost: Decimal = ZERO
    """The cost without the attempts that a later one replaced."""
    models: dict[tuple[str, str], ModelUse] = field(default_factory=lambda: defaultdict(ModelUse))

    def add(self, part: "Work", share: Decimal = ONE) -> None:
        self.requests += part.requests * share
        self.cache_hits += part.cache_hits * share
        self.cost += (part.cost * share).quantize(PICODOLLAR)
        self.final_cost += part.final_cost * share
        for model, use in part.models.items():
            self.models[model].add(ModelUse(*(figure * share for figure in vars(use).values())))

    @property
    def sent(self) -> Decimal | int:
        return self.requests - self.cache_hits

    def total(self, figure: str) -> Decimal:
        return sum((Decimal(getattr(use, figure)) for use in self.models.values()), ZERO)

    @property
    def fees(self) -> Decimal:
        """What is not paid by the token, such as searches."""
        return self.final_cost - self.total("input_cost") - self.total("output_cost")


def fee_change(before: Work, after: Work) -> Decimal:
    """The part of `tokensPerRequest` that is no tokens, such as searches."""
    if not (before.sent and after.sent):
        return ZERO
    return (after.fees - before.fees * after.sent / before.sent) * _ratio(before.cost, before.final_cost)


Phase = tuple[Work, Work]
"""The work in the earlier period, and in the later."""


def split_skill(phases: Sequence[Phase]) -> Iterator[dict[str, Decimal]]:
    """The causes in each phase of one tenant's skill. A phase that is new, or gone, is compared with the others."""
    lasting = [before for before, after in phases if before.sent and after.cost]
    usual = _together(lasting or [before for before, _ in phases])
    for before, after in phases:
        if usual.sent and after.sent and not (before.requests or before.cost):
            yield _against_usual(usual, after)
        elif lasting and before.sent and not (after.requests or after.cost):
            yield {driver: -change for driver, change in _against_usual(usual, before).items()}
        else:
            yield split_change(before, after)


def _against_usual(usual: Work, work: Work) -> dict[str, Decimal]:
    """The whole cost of some work: its requests at the usual cost of one, and the causes of any difference."""
    changes = split_change(usual, work)
    changes["requests"] += usual.cost
    return changes


def _together(works: Sequence[Work]) -> Work:
    whole = Work()
    for work in works:
        whole.add(work)
    return whole


def split_change(before: Work, after: Work) -> dict[str, Decimal]:
    changes = dict.fromkeys(DRIVERS, ZERO)
    reached = before.cost
    for driver, cost in [*_swaps(before, after), ("retries", after.cost)]:
        changes[driver] += cost.quantize(PICODOLLAR) - reached
        reached = cost.quantize(PICODOLLAR)
    return changes


def _swaps(before: Work, after: Work) -> list[tuple[str, Decimal]]:
    """What the work would have cost after each swap."""
    if not before.sent:
        return [("retries", ZERO), ("cacheUse" if before.requests else "requests", after.final_cost)]
    growth = Decimal(after.sent) / before.sent
    with_retries = _ratio(before.cost, before.final_cost)
    final_costs = [
        ("retries", before.final_cost),
        ("requests", before.final_cost * after.requests / before.requests),
        ("cacheUse", before.final_cost * growth),
        *(_swaps_within_requests(before, after, growth) if after.sent else ()),
    ]
    return [(driver, cost * with_retries) for driver, cost in final_costs]


def _swaps_within_requests(before: Work, after: Work, growth: Decimal) -> list[tuple[str, Decimal]]:
    resized = after.fees + _resized(before, after, "input") + _resized(before, after, "output")
    prompt_growth = _ratio(after.total("input"), before.total("input") * growth) or ONE
    remixed = diluted = recached = after.fees
    for name, now in after.models.items():
        then = before.models.get(name, now)
        inputs, outputs = then if then.weighted_input else now, then if then.output else now
        input_cost = now.input * _ratio(inputs.input_cost, inputs.weighted_input)
        output_cost = now.output * _ratio(outputs.output_cost, outputs.output)
        remixed += input_cost * inputs.cache_factor + output_cost
        diluted += input_cost * _expected_cache_factor(inputs, now, prompt_growth) + output_cost
        recached += input_cost * now.cache_factor + output_cost
    return [
        ("tokensPerRequest", resized),
        ("modelMix", remixed),
        ("tokensPerRequest", diluted),
        ("cacheUse", recached),
        ("priceChanges", after.final_cost),
    ]


def _resized(before: Work, after: Work, side: str) -> Decimal:
    """The later period's input or output, at what a token of it cost before."""
    if not before.total(side):
        return after.total(f"{side}_cost")
    return before.total(f"{side}_cost") * after.total(side) / before.total(side)


def _expected_cache_factor(then: ModelUse, now: ModelUse, prompt_growth: Decimal) -> Decimal:
    """A prompt that grows behind the same cached prefix lowers the hit rate, and that is not the cache's fault.

    So anything between the same share cached and the same tokens cached a request counts as unchanged.
    """
    same_tokens = 1 - (1 - then.cache_factor) / prompt_growth
    return sorted([then.cache_factor, same_tokens, now.cache_factor])[1]


def _ratio(numerator: Decimal, denominator: Decimal | int) -> Decimal:
    return numerator / denominator if denominator else ONE
