"""What Explore and a user's page read: the most expensive groups of a cut, and its cost as stacked bars."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta
from decimal import Decimal
from typing import Any, NamedTuple

from django.db import connections, router

from usage.access import Reach, Whose
from usage.days import day_of
from usage.ledger.dimensions import HOUR, Dimension, TimeDimension
from usage.metering.cost import ZERO
from usage.models import DailyTagSpend
from usage.period import ONE_DAY, Period, midnight
from usage.reports.cuts import Cut, one_snapshot
from usage.reports.filters import period_of

MOST_BARS = 20
MOST_TIME_BARS = 800
MOST_PARTS = 7
MOST_TAG_KEYS = 50
_FEW_TENANTS = 10
OTHERS = None
"""Stands for all the values that are too cheap to be drawn by themselves."""


class Stacks(NamedTuple):
    """Values are text, as a filter takes them. All the costs together are the cut's total."""

    bars: list[str | None]
    parts: dict[str | None, list[Decimal]]
    """For each value of the second dimension, its cost in each bar."""


def stacks(cut: Cut, along: Dimension, within: Dimension | None) -> Stacks:
    times = _times(along, cut)
    with one_snapshot():
        cut = cut.readable([along, within] if within else [along])
        bars = _costs(cut, along, len(times) or MOST_BARS)
        parts = _costs(cut, within, MOST_PARTS) if within else {}
        cells: dict[Any, dict[Any, Decimal]] = {part: defaultdict(Decimal) for part in parts}
        if within and parts:
            among = {within: list(parts)} if times else {within: list(parts), along: list(bars)}
            for (bar, part), figures in replace(cut, among=among).groups([along, within], len(bars) * len(parts)):
                cells[part][bar] = figures.amount
        bars[OTHERS] = cut.total().amount - sum(bars.values())
    for part, cost in parts.items():
        cells[part][OTHERS] = cost - sum(cells[part].values())
    cells[OTHERS] = {bar: cost - sum(own[bar] for own in cells.values()) for bar, cost in bars.items()}
    return _as_text(along, within, times, bars, cells)


def _costs(cut: Cut, dimension: Dimension, limit: int) -> dict[Any, Decimal]:
    return {values[0]: figures.amount for values, figures in cut.groups([dimension], limit) if figures.cost_usd}


def _as_text(
    along: Dimension, within: Dimension | None, times: list[str], bars: dict[Any, Decimal], cells: dict[Any, Any]
) -> Stacks:
    texts = {bar: _text(along, bar) for bar, cost in bars.items() if cost}
    drawn: list[str | None] = [*times] or [*texts.values()]
    parts = {}
    for part, costs in cells.items():
        by_text = {text: costs[bar] for bar, text in texts.items()}
        if any(by_text.values()):
            parts[_text(within, part)] = [by_text.get(text, ZERO) for text in drawn]
    return Stacks(drawn, parts)


def _text(dimension: Dimension | None, value: Any) -> str | None:
    if dimension is None or value is OTHERS:
        return OTHERS
    return dimension.text(value)


def _times(dimension: Dimension, cut: Cut) -> list[str]:
    """Every hour, day, week or month of the cut, so that a quiet one leaves a gap. Empty if they are too many."""
    if not isinstance(dimension, TimeDimension):
        return []
    period = cut.period
    if (named := period_of(cut.filters)) and period.first <= named.first <= named.last <= period.last:
        period = named
    times: list[str] = []
    moment = period.start
    while moment < period.end:
        if (text := dimension.containing(moment)) not in times[-1:]:
            times.append(text)
        if len(times) > MOST_TIME_BARS:
            return []
        moment = moment + timedelta(hours=1) if dimension is HOUR else midnight(day_of(moment) + ONE_DAY)
    return times


def tag_keys(tenant: Whose, period: Period) -> Sequence[str]:
    """The tag keys of the period's last days. The query skips through the index from key to key."""
    ids = Reach.of(tenant).ids
    latest = """
        SELECT day, key FROM usage_dailytagspend WHERE tenant_id = tenant.id AND day >= %(first)s AND {}
        ORDER BY day DESC, key DESC LIMIT 1
    """
    with connections[router.db_for_read(DailyTagSpend)].cursor() as cursor:
        cursor.execute(
            f"""
            SELECT DISTINCT found.key FROM usage_tenant tenant, LATERAL (
                WITH RECURSIVE step AS (
                    ({latest.format("day <= %(last)s")})
                    UNION ALL
                    SELECT next.* FROM step, LATERAL ({latest.format("(day, key) < (step.day, step.key)")}) next
                )
                SELECT key FROM step LIMIT %(steps)s
            ) found
            WHERE %(all)s OR tenant.id = ANY(%(tenants)s::int[]) ORDER BY 1 LIMIT {MOST_TAG_KEYS}
            """,
            {
                "first": period.first,
                "last": period.last,
                "all": ids is None,
                "tenants": list(ids or ()),
                "steps": 500 if ids and len(ids) <= _FEW_TENANTS else 50,
            },
        )
        return [key for (key,) in cursor.fetchall()]
