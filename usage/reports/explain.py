"""Why a period cost more, or less, than the one before."""

from collections import defaultdict
from collections.abc import Iterable
from datetime import date
from decimal import Decimal, localcontext
from functools import cache, partial
from itertools import chain

import msgspec
from django.db.models import Q, Sum

from usage.access import Whose
from usage.formatting import dollars
from usage.ledger.horizon import missing_calls_warning
from usage.metering.book import PriceBook
from usage.metering.cost import ZERO
from usage.models import Tenant
from usage.period import Period
from usage.prices.store import current_book
from usage.replies import Reply
from usage.reports.contributors import Contributor, contributors
from usage.reports.cuts import one_snapshot
from usage.reports.drivers import DRIVERS, ONE, ModelUse, Phase, Work, split_skill
from usage.reports.overview import comparison_warnings
from usage.reports.totals import ROLLUP_SUMS, Row, daily_spend, grouped_rows

# Driver: (its label, the cause of a rise, the cause of a fall).
_WORDS = {
    "requests": ("Number of requests", "more requests", "fewer requests"),
    "tokensPerRequest": ("Tokens per request", "more tokens per request", "fewer tokens per request"),
    "modelMix": ("Model mix", "a move to more expensive models", "a move to cheaper models"),
    "priceChanges": ("Price changes", "higher prices", "lower prices"),
    "cacheUse": ("Cache use", "less use of the cache", "more use of the cache"),
    "retries": ("Retries", "more retries", "fewer retries"),
}
_CACHE_COLUMNS = {
    "cacheRead": "cache_read_tokens",
    "cacheWrite": "cache_write_tokens",
    "cacheWrite1h": "cache_write_1h_tokens",
}
_SUMS = {
    **ROLLUP_SUMS,
    **{unit: Sum(column) for unit, column in _CACHE_COLUMNS.items()},
    "hits": Sum("cache_hits"),
    "input_cost": Sum("cost_input_usd"),
    "output_cost": Sum("cost_output_usd"),
}


class Driver(Reply):
    driver: str
    label: str
    change_usd: Decimal


class SkillChange(Reply):
    skill_id: str | None
    previous_cost_usd: Decimal
    current_cost_usd: Decimal
    change_usd: Decimal
    drivers: list[Driver]


class Explanation(Reply):
    period: str
    previous_period: str
    sentence: str
    previous_cost_usd: Decimal
    current_cost_usd: Decimal
    change_usd: Decimal
    previous_unpriced_calls: int
    unpriced_calls: int
    drivers: list[Driver]
    """The causes of the change, largest first. They add up to `changeUsd` exactly."""
    by_skill: list[SkillChange]
    contributors: list[Contributor] = msgspec.field(default_factory=list)
    """Whom and what most of the change came from, largest first. They overlap, so they do not add up."""
    warnings: list[str] = msgspec.field(default_factory=list)


def explain(tenant: Whose, period: Period) -> Explanation:
    with one_snapshot():
        explanation = explain_drivers(tenant, period)
        explanation.contributors = contributors(tenant, period, period.previous, explanation.change_usd)
        if missing := missing_calls_warning(period.previous.start):
            explanation.warnings.append(f"No case is named among the contributors. {missing}")
    return explanation


def explain_drivers(tenant: Whose, period: Period) -> Explanation:
    """The explanation without its contributors, which take longer the more users there are."""
    # Two drivers can be huge and cancel out, and must still add up to the last digit.
    with localcontext(prec=80):
        explanation = _explained(_rows(tenant, period), period)
    explanation.warnings = comparison_warnings(tenant, period)
    return explanation


def _explained(rows: list[Row], period: Period) -> Explanation:
    pieces = defaultdict(list)
    for (_, skill), phases in _work(rows, period.first).items():
        pieces[skill].append(list(phases.values()))
    skills = sorted((_skill_change(skill, works) for skill, works in pieces.items()), key=_largest_first)
    drivers = _drivers({driver.driver: driver.change_usd for driver in skill.drivers} for skill in skills)
    previous = sum((skill.previous_cost_usd for skill in skills), ZERO)
    current = sum((skill.current_cost_usd for skill in skills), ZERO)
    return Explanation(
        period=str(period),
        previous_period=str(period.previous),
        sentence=_sentence(previous, current, drivers, skills),
        previous_cost_usd=previous,
        current_cost_usd=current,
        change_usd=current - previous,
        previous_unpriced_calls=sum(row["unpriced"] for row in rows if not row["later"]),
        unpriced_calls=sum(row["unpriced"] for row in rows if row["later"]),
        drivers=drivers,
        by_skill=skills,
    )


def _rows(tenant: Whose, period: Period) -> list[Row]:
    both = daily_spend(Period(period.previous.first, period.last), tenant)
    both = both.filter(Q(day__lte=period.previous.last) | Q(day__gte=period.first))
    columns = ("tenant_id", "skill_id", "phase", "provider", "model", "superseded", "unpriced_reason")
    return grouped_rows(both, columns, _SUMS, later=Q(day__gte=period.first))


def _work(rows: list[Row], turn: date) -> dict[tuple[int, str], dict[str, Phase]]:
    """The work by tenant, skill and phase, so that growth in a costly phase is not taken for a new mix of models."""
    weights = cache(partial(_cache_weights, current_book(), Period(turn, turn)))
    slugs = dict(Tenant.objects.values_list("id", "slug"))
    skills: dict[tuple[int, str], dict[str, Phase]] = defaultdict(lambda: defaultdict(lambda: (Work(), Work())))
    for row in rows:
        if row["unpriced_reason"]:
            continue
        work = skills[row["tenant_id"], row["skill_id"]][row["phase"]][row["later"]]
        work.cost += row["cost"]
        if not row["superseded"]:
            work.requests += row["count"]
            work.cache_hits += row["hits"]
            work.final_cost += row["cost"]
            model = row["provider"], row["model"]
            work.models[model].add(_model_use(row, weights(*model, slugs[row["tenant_id"]])))
    return skills


def _cache_weights(book: PriceBook, day: Period, provider: str, model: str, tenant: str) -> dict[str, Decimal]:
    """What a cached token pays, as a fraction of an uncached one. Both periods use the same, so prices stay out."""
    rates = book.rates(provider, model, day.start, tenant) or book.rates(provider, model, Period.parse().end, tenant)
    if not rates or not rates.rates.get("input"):
        return dict.fromkeys(_CACHE_COLUMNS, ONE)
    return {unit: rates.rates[unit] / rates.rates["input"] for unit in _CACHE_COLUMNS}


def _model_use(row: Row, weights: dict[str, Decimal]) -> ModelUse:
    cached = {**row, "cacheWrite": row["cacheWrite"] - row["cacheWrite1h"]}
    weighted = max(row["input"] + sum(cached[unit] * (weight - 1) for unit, weight in weights.items()), ZERO)
    use = ModelUse(row["input"], row["output"], weighted, row["input_cost"], row["output_cost"])
    if not (use.input_cost or use.output_cost) and (tokens := weighted + use.output):
        # A provider's own charge is one figure, so spread it over the tokens.
        use.input_cost, use.output_cost = row["cost"] * weighted / tokens, row["cost"] * use.output / tokens
    return use


def _skill_change(skill: str, tenants: list[list[Phase]]) -> SkillChange:
    phases = list(chain.from_iterable(tenants))
    previous = sum((before.cost for before, _ in phases), ZERO)
    current = sum((after.cost for _, after in phases), ZERO)
    drivers = _drivers(chain.from_iterable(map(split_skill, tenants)))
    return SkillChange(skill or None, previous, current, current - previous, drivers)


def _drivers(changes: Iterable[dict[str, Decimal]]) -> list[Driver]:
    parts = list(changes)
    drivers = [Driver(name, _WORDS[name][0], sum((part[name] for part in parts), ZERO)) for name in DRIVERS]
    return sorted(drivers, key=_largest_first)


def _largest_first(change: Driver | SkillChange) -> Decimal:
    return -abs(change.change_usd)


def _sentence(previous: Decimal, current: Decimal, drivers: list[Driver], skills: list[SkillChange]) -> str:
    change = current - previous
    if not change:
        return f"Spend was unchanged at {dollars(current)}." if current else "Nothing was spent in either period."
    if not previous:
        return f"Spend was {dollars(current)}, and nothing was spent in the period before."
    sign = 1 if change > 0 else -1
    main = max(drivers, key=lambda driver: sign * driver.change_usd)
    skill = max(skills, key=lambda skill: max(sign * d.change_usd for d in skill.drivers if d.driver == main.driver))
    return (
        f"Spend {'rose' if sign > 0 else 'fell'} by {dollars(abs(change))} ({abs(change) / previous:,.0%}) "
        f"to {dollars(current)}; the main cause was {_WORDS[main.driver][sign]} ({dollars(abs(main.change_usd))})"
        f"{f', above all in {skill.skill_id}' if skill.skill_id else ''}."
    )
