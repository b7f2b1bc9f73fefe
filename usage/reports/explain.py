"""Why a period cost more, or less, than the one before."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from datetime import date
from decimal import Decimal, localcontext
from functools import cache, partial
from typing import Any

import msgspec
from django.db.models import Q, Sum

from usage.access import Whose
from usage.formatting import dollars
from usage.ledger.horizon import missing_calls_warning
from usage.metering.book import PriceBook
from usage.metering.cost import ZERO
from usage.models import Tenant
from usage.period import Period
from usage.prices.names import base_models
from usage.prices.store import current_book
from usage.replies import Reply
from usage.reports.contributors import Contributor, contributors
from usage.reports.cuts import one_snapshot
from usage.reports.drivers import DRIVERS, ONE, ModelUse, fee_change, split_skill
from usage.reports.missing_prices import Calls, comparable
from usage.reports.overview import comparison_warnings, unfinished_share
from usage.reports.totals import ROLLUP_SUMS, Figures, Row, grouped_rows, spend_with_previous, total_of
from usage.values import PICODOLLAR

# Driver: (its label, the cause of a rise, the cause of a fall).
_WORDS = {
    "requests": ("Number of requests", "more requests", "fewer requests"),
    "tokensPerRequest": ("Tokens per request", "more tokens per request", "fewer tokens per request"),
    "modelMix": ("Model mix", "a move to more expensive models", "a move to cheaper models"),
    "priceChanges": ("Price changes", "higher prices", "lower prices"),
    "cacheUse": ("Cache use", "less use of the cache", "more use of the cache"),
    "retries": ("Retries", "more retries", "fewer retries"),
    "fees": ("Fees", "more fees, such as for web searches", "fewer fees, such as for web searches"),
    "missingPrices": ("Missing prices", "fewer unpriced calls", "a missing price, which leaves calls unpriced"),
}
# Two causes that a sentence names, and that are counted in one of the six drivers.
_COUNTED_IN = {"fees": "tokensPerRequest", "missingPrices": "priceChanges"}
_UNFINISHED = "unfinished"
# Fewer unpriced calls than this share of a period's calls, more or less, are not warned of.
_TELLING_UNPRICED = Decimal("0.05")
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
    main_cause: str = ""
    """The label of a driver, or Fees or Missing prices."""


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
    explanation.warnings[:0] = comparison_warnings(tenant, period)
    return explanation


Causes = dict[str, Decimal]
"""What each cause added to a change. They add up to it."""
Phases = list[tuple[Calls, Calls]]


def _explained(rows: list[Row], period: Period) -> Explanation:
    pieces = defaultdict(list)
    for (_, skill), phases in _work(rows, period.first).items():
        pieces[skill].append(list(phases.values()))
    causes = {skill: _added(map(_causes, tenants)) for skill, tenants in pieces.items()}
    changes = (
        _skill_change(skill, tenants, causes[skill]) for skill, tenants in pieces.items() if _has_a_price(tenants)
    )
    skills = sorted(changes, key=_largest_first)
    previous = sum((skill.previous_cost_usd for skill in skills), ZERO)
    current = sum((skill.current_cost_usd for skill in skills), ZERO)
    before, now = (total_of(row for row in rows if row["later"] == later) for later in (False, True))
    return Explanation(
        period=str(period),
        previous_period=str(period.previous),
        sentence=_sentence(before, now, causes, period),
        previous_cost_usd=previous,
        current_cost_usd=current,
        change_usd=current - previous,
        previous_unpriced_calls=before.unpriced_calls,
        unpriced_calls=now.unpriced_calls,
        drivers=_drivers(_added(causes.values())),
        by_skill=skills,
        warnings=_unpriced_warnings(before, now),
    )


def _rows(tenant: Whose, period: Period) -> list[Row]:
    columns = ("tenant_id", "skill_id", "phase", "provider", "model", "superseded", "unpriced_reason")
    return grouped_rows(spend_with_previous(period, tenant), columns, _SUMS, later=Q(day__gte=period.first))


def _work(rows: list[Row], turn: date) -> dict[tuple[int, str], dict[str, tuple[Calls, Calls]]]:
    """The work by tenant, skill and phase, so that growth in a costly phase is not taken for a new mix of models."""
    weights = cache(partial(_cache_weights, current_book(), Period(turn, turn)))
    slugs, bases = dict(Tenant.objects.values_list("id", "slug")), base_models()
    skills: dict[tuple[int, str], Any] = defaultdict(lambda: defaultdict(lambda: (Calls(), Calls())))
    for row in rows:
        calls = skills[row["tenant_id"], row["skill_id"]][row["phase"]][row["later"]]
        if row["unpriced_reason"]:
            calls.unpriced += 0 if row["superseded"] else row["count"]
            continue
        # One model under another name or seller is no new mix of models.
        named = row["provider"], row["model"]
        model = ("", bases[named]) if named in bases else named
        work = calls.priced[model]
        work.cost += row["cost"]
        if not row["superseded"]:
            work.requests += row["count"]
            work.cache_hits += row["hits"]
            work.final_cost += row["cost"]
            work.models[model].add(_model_use(row, weights(*named, slugs[row["tenant_id"]])))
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


def _causes(phases: Phases) -> Causes:
    """Those of one tenant's skill."""
    works = [comparable(before, after) for before, after in phases]
    causes = _added(split_skill([phase for phase in works if any(work.requests or work.cost for work in phase)]))
    causes["missingPrices"] = sum(after.cost - before.cost for before, after in phases) - sum(causes.values(), ZERO)
    causes["fees"] = sum((fee_change(*phase) for phase in works), ZERO).quantize(PICODOLLAR)
    causes["tokensPerRequest"] -= causes["fees"]
    return causes


def _added(parts: Iterable[Causes]) -> Causes:
    total = dict.fromkeys(_WORDS, ZERO)
    for part in parts:
        for cause, amount in part.items():
            total[cause] += amount
    return total


def _has_a_price(tenants: list[Phases]) -> bool:
    return any(calls.priced for phases in tenants for phase in phases for calls in phase)


def _skill_change(skill: str, tenants: list[Phases], causes: Causes) -> SkillChange:
    previous = sum((before.cost for phases in tenants for before, _ in phases), ZERO)
    current = sum((after.cost for phases in tenants for _, after in phases), ZERO)
    main = _WORDS[_main(causes, current - previous)][0]
    return SkillChange(skill or None, previous, current, current - previous, _drivers(causes), main)


def _drivers(causes: Causes) -> list[Driver]:
    changes = dict.fromkeys(DRIVERS, ZERO)
    for cause, amount in causes.items():
        changes[_COUNTED_IN.get(cause, cause)] += amount
    return sorted((Driver(name, _WORDS[name][0], change) for name, change in changes.items()), key=_largest_first)


def _largest_first(change: Driver | SkillChange) -> Decimal:
    return -abs(change.change_usd)


def _main(causes: Mapping[Any, Decimal], change: Decimal) -> Any:
    return max(causes, key=lambda cause: causes[cause] * (1 if change > 0 else -1))


def _unpriced_warnings(before: Figures, now: Figures) -> list[str]:
    if abs(now.unpriced_calls - before.unpriced_calls) <= max(before.calls, now.calls) * _TELLING_UNPRICED:
        return []
    return [
        f"The comparison leaves out unpriced calls: {now.unpriced_calls:,} in this period, "
        f"and {before.unpriced_calls:,} in the one before."
    ]


def _sentence(before: Figures, now: Figures, by_skill: dict[str, Causes], period: Period) -> str:
    previous, current = before.cost_usd, now.cost_usd
    if not (previous and (change := current - previous)):
        return _without_a_cause(before, now)
    causes = _added(by_skill.values())
    # The requests that the rest of the period may yet bring are not known to be fewer.
    causes[_UNFINISHED] = min(max(causes["requests"], -previous * unfinished_share(period)), ZERO)
    causes["requests"] -= causes[_UNFINISHED]
    if (main := _main(causes, change)) == _UNFINISHED:
        so_far, whole = dollars(current), dollars(previous)
        return f"Spend is {so_far} so far in this incomplete period, against {whole} in all of the one before."
    sign, skill = 1 if change > 0 else -1, _main({skill: own[main] for skill, own in by_skill.items()}, change)
    return (
        f"Spend {'rose' if sign > 0 else 'fell'} by {dollars(abs(change))} ({abs(change) / previous:,.0%}) "
        f"to {dollars(current)}; the main cause was {_WORDS[main][sign]} ({dollars(abs(causes[main]))})"
        f"{f', above all in {skill}' if skill else ''}."
    )


def _without_a_cause(before: Figures, now: Figures) -> str:
    if not now.cost_usd and now.unpriced_calls:
        return f"Spend is unknown: no call has a cost, and {now.unpriced_calls:,} are unpriced."
    if not before.cost_usd and before.unpriced_calls:
        return f"Spend was {dollars(now.cost_usd)}. The period before has only unpriced calls to compare it with."
    if before.cost_usd:
        return f"Spend was unchanged at {dollars(now.cost_usd)}."
    if now.cost_usd:
        return f"Spend was {dollars(now.cost_usd)}, and nothing was spent in the period before."
    return "Nothing was spent in either period."
