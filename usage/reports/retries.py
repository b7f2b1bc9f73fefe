"""What was paid for attempts that a later one replaced."""

from decimal import Decimal
from typing import Any

from usage.access import Whose
from usage.period import Period
from usage.replies import Reply
from usage.reports.totals import ROLLUP_SUMS, Row, daily_spend, grouped_rows, per, total_of


class RetryFigures(Reply):
    requests: int
    """A request counts on the day of its last attempt."""
    attempts: int
    attempts_per_request: Decimal | None
    billed_cost_usd: Decimal
    final_cost_usd: Decimal
    wasted_cost_usd: Decimal
    unpriced_calls: int

    @property
    def is_unpriced(self) -> bool:
        return 0 < self.attempts == self.unpriced_calls


class SkillRetries(RetryFigures):
    skill_id: str | None


class Retries(RetryFigures):
    period: str
    by_skill: list[SkillRetries]


def retries(tenant: Whose, period: Period) -> Retries:
    rows = grouped_rows(daily_spend(period, tenant), ("skill_id", "superseded"), ROLLUP_SUMS)
    by_skill: dict[str, list[Row]] = {}
    for row in rows:
        by_skill.setdefault(row["skill_id"], []).append(row)
    skills = [SkillRetries(skill_id=skill or None, **_figures(own)) for skill, own in sorted(by_skill.items())]
    skills.sort(key=lambda skill: (-skill.wasted_cost_usd, skill.requests - skill.attempts))
    return Retries(period=str(period), by_skill=skills, **_figures(rows))


def _figures(rows: list[Row]) -> dict[str, Any]:
    billed, final = total_of(rows), total_of(row for row in rows if not row["superseded"])
    return {
        "requests": final.calls,
        "attempts": billed.calls,
        "attempts_per_request": per(billed.calls, final.calls, Decimal("0.001")),
        "billed_cost_usd": billed.cost_usd,
        "final_cost_usd": final.cost_usd,
        "wasted_cost_usd": billed.cost_usd - final.cost_usd,
        "unpriced_calls": billed.unpriced_calls,
    }
