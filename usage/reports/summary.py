from collections import Counter
from datetime import date
from decimal import Decimal
from typing import Literal, NamedTuple

import msgspec
from django.db.models import Count, Q, Sum

from usage.access import Whose
from usage.period import Period, midnight
from usage.prices.names import tiers_by_name
from usage.replies import Reply
from usage.reports.runs import unpriced_runs
from usage.reports.totals import (
    ROLLUP_SUMS,
    Figures,
    Row,
    Share,
    breakdown,
    daily_runs,
    daily_spend,
    grouped_rows,
    per,
    total_of,
    totals_by,
)

Trend = Literal["increasing", "decreasing", "stable"]

_TREND_MARGIN = Decimal("0.1")
_HUNDREDTH = Decimal("0.01")


class SkillSummary(Reply):
    skill_id: str | None
    runs: int
    calls: int
    unpriced_calls: int
    total_tokens: int
    avg_input_tokens: Decimal | None
    avg_output_tokens: Decimal | None
    total_cost_usd: Decimal
    cost_per_run: Decimal | None
    trend: Trend
    cost_per_priced_run: Decimal | None = None


class Summary(Reply, kw_only=True):
    period: str
    first: date = msgspec.field(name="from")
    last: date = msgspec.field(name="to")
    calls: int
    unpriced_calls: int
    approximate_calls: int
    total_tokens: int
    total_cost_usd: Decimal
    by_skill: list[SkillSummary]
    by_provider: dict[str, Share]
    by_phase: dict[str, Share]
    by_model: dict[str, Share]
    by_tier: dict[str, Share]


def summary(tenant: Whose, period: Period) -> Summary:
    tiers = tiers_by_name()
    rows: list[Row] = [
        {**row, "tier": tiers.get((row["provider"], row["model"]))}
        for row in daily_spend(period, tenant)
        .values("skill_id", "phase", "provider", "model", late=Q(day__gte=period.second_half_starts))
        .annotate(**ROLLUP_SUMS, approximate=Sum("approximate_calls"))
    ]
    total = total_of(rows)
    return Summary(
        period=str(period),
        first=period.first,
        last=period.last,
        calls=total.calls,
        unpriced_calls=total.unpriced_calls,
        approximate_calls=sum(row["approximate"] for row in rows),
        total_tokens=total.total_tokens,
        total_cost_usd=total.cost_usd,
        by_skill=_skills(rows, _runs_begun(tenant, period), _unpriced_runs(tenant, period, rows)),
        by_provider=breakdown(rows, "provider"),
        by_phase=breakdown(rows, "phase"),
        by_model=breakdown(rows, "model"),
        by_tier=breakdown(rows, "tier"),
    )


def skill_summaries(tenant: Whose, period: Period, skill: str | None = None) -> list[SkillSummary]:
    """The summary's `by_skill` for a page: one skill, or all, with the cheapest folded into one if they are many."""
    spend = daily_spend(period, tenant)
    if skill is not None:
        spend = spend.filter(skill_id=skill)
    rows = grouped_rows(spend, ["skill_id"], ROLLUP_SUMS, late=Q(day__gte=period.second_half_starts))
    runs = _runs_begun(tenant, period, Q(skill_id__in={row["skill_id"] for row in rows}))
    return _skills(rows, runs, _unpriced_runs(tenant, period, rows))


def _runs_begun(tenant: Whose, period: Period, *conditions: Q) -> Counter[tuple[str, bool]]:
    rows = (
        daily_runs(period, tenant)
        .filter(*conditions)
        .values("skill_id", late=Q(day__gte=period.second_half_starts))
        .annotate(begun=Sum("runs"))
    )
    return Counter({(row["skill_id"], row["late"]): row["begun"] for row in rows})


def _unpriced_runs(tenant: Whose, period: Period, rows: list[Row]) -> dict[tuple[str, bool], Row]:
    """The runs are read only for skills that are priced in part. For the others, the totals tell."""
    totals = totals_by(rows, lambda row: row["skill_id"])
    skills = [skill for skill, figures in totals.items() if 0 < figures.unpriced_calls < figures.calls]
    runs = unpriced_runs(period, tenant).filter(skill_id__in=skills)
    halves = runs.values("skill_id", late=Q(started_at__gte=midnight(period.second_half_starts)))
    return {(row["skill_id"], row["late"]): row for row in halves.annotate(runs=Count("*"), of_them=Sum("calls"))}


class _Half(NamedTuple):
    """One half of a skill's period, without the runs that have no cost at all."""

    runs: int
    cost: Decimal
    priced_share: Decimal

    @classmethod
    def of(cls, figures: Figures, runs: int, unpriced: Row | None) -> "_Half":
        lost_runs, lost_calls = (unpriced["runs"], unpriced["of_them"]) if unpriced else (0, 0)
        priced = figures.calls - figures.unpriced_calls
        share = per(priced, max(figures.calls - lost_calls, priced))
        return cls(runs - lost_runs, figures.cost_usd, share or Decimal(0))


def _skills(
    rows: list[Row], runs: Counter[tuple[str, bool]], unpriced: dict[tuple[str, bool], Row]
) -> list[SkillSummary]:
    halves = totals_by(rows, lambda row: (row["skill_id"], row["late"]))
    skills = []
    for skill, figures in totals_by(rows, lambda row: row["skill_id"]).items():
        count = runs[skill, False] + runs[skill, True]
        before, after = (
            _Half.of(halves.get(key, Figures()), runs[key], unpriced.get(key))
            for key in ((skill, False), (skill, True))
        )
        priced_runs = before.runs + after.runs if figures.unpriced_calls < figures.calls else 0
        skills.append(
            SkillSummary(
                skill_id=skill or None,
                runs=count,
                calls=figures.calls,
                unpriced_calls=figures.unpriced_calls,
                total_tokens=figures.total_tokens,
                avg_input_tokens=per(figures.input_tokens, count, _HUNDREDTH),
                avg_output_tokens=per(figures.output_tokens, count, _HUNDREDTH),
                total_cost_usd=figures.cost_usd,
                cost_per_run=per(figures.cost_usd, count),
                trend=_trend(before, after),
                cost_per_priced_run=per(figures.cost_usd, priced_runs),
            )
        )
    return skills


def _trend(before: _Half, after: _Half) -> Trend:
    """A trend must also hold if each half's unpriced calls are given what its priced ones cost."""
    as_priced = _direction(*(per(half.cost, half.runs) for half in (before, after)))
    in_full = _direction(
        *(per(half.cost / half.priced_share, half.runs) if half.priced_share else None for half in (before, after))
    )
    return as_priced if as_priced == in_full else "stable"


def _direction(before: Decimal | None, after: Decimal | None) -> Trend:
    if before is None or after is None or abs(after - before) <= before * _TREND_MARGIN:
        return "stable"
    return "increasing" if after > before else "decreasing"
