from datetime import datetime
from decimal import Decimal
from typing import Any

import msgspec
from django.db.models import F, Max, Q, QuerySet

from usage.models import Call, Case, DailyTotal, Tenant
from usage.period import Period
from usage.replies import Reply
from usage.reports.cuts import one_snapshot
from usage.reports.totals import CALL_SUMS, ROLLUP_SUMS, Row, Share, breakdown, calls_in, cases_open_in, daily_rows

# Beyond so many cases, one pass over the period's calls is quicker than a look-up for each.
MOST_LOOKED_UP = 2000
_AS_ROW = {
    "user": F("user_id"),
    "count": F("calls"),
    "unpriced": F("unpriced_calls"),
    "input": F("input_tokens"),
    "output": F("output_tokens"),
    "cost": F("cost_usd"),
}


class CaseCost(Reply):
    case_id: str | None
    user_id: str | None
    calls: int
    unpriced_calls: int
    total_tokens: int
    total_cost_usd: Decimal


class CaseReport(CaseCost):
    first_call_at: datetime
    last_call_at: datetime
    by_skill: dict[str, Share]
    by_step: dict[str, Share]
    by_model: dict[str, Share]


def case_rows(tenant: Tenant, period: Period) -> QuerySet[Any, Any]:
    """What each case cost within the period. The calls with no case are a row too, so that the rows add up."""
    return calls_in(period, tenant).values("case_id").annotate(**CALL_SUMS, user=Max("user_id"))


def cases_by_cost(tenant: Tenant, period: Period, after: tuple[Any, ...] | None, limit: int) -> list[Row]:
    """A page of `case_rows`, the most expensive first, after a (cost, case id).

    Only the cases that reach outside the period need their calls.
    """
    inside = Case.objects.filter(tenant=tenant, started_at__gte=period.start, ended_at__lt=period.end)
    if after:
        inside = inside.filter(Q(cost_usd__lt=after[0]) | Q(case_id__gt=after[1]), cost_usd__lte=after[0])
    with one_snapshot():
        rows: list[Row] = list(inside.order_by("-cost_usd", "case_id").values("case_id", **_AS_ROW)[:limit])
        # What a case cost within the period is at most what it cost in all.
        least = rows[-1]["cost"] if len(rows) == limit else 0
        partly = _partly_inside(tenant, period).filter(cost_usd__gte=least)
        case_ids = list(partly.values_list("case_id", flat=True)[: MOST_LOOKED_UP + 1])
        if len(case_ids) > MOST_LOOKED_UP:
            return _from_calls(tenant, period, after, limit)
        rows += [*case_rows(tenant, period).filter(case_id__in=case_ids), *_without_a_case(tenant, period)]
    later = [row for row in rows if after is None or (-row["cost"], row["case_id"]) > (-after[0], after[1])]
    return sorted(later, key=lambda row: (-row["cost"], row["case_id"]))[:limit]


def cases_by_id(tenant: Tenant, period: Period, after: str | None, limit: int) -> list[Row]:
    """A page of `case_rows` in an order that new calls do not change."""
    rows = _without_a_case(tenant, period) if after is None else []
    while len(rows) < limit:
        next_cases = cases_open_in(period, tenant).filter(case_id__gt=after or "").order_by("case_id")
        case_ids = list(next_cases.values_list("case_id", flat=True)[:limit])
        if not case_ids:
            break
        rows += case_rows(tenant, period).filter(case_id__in=case_ids).order_by("case_id")
        after = case_ids[-1]
    return rows[:limit]


def _partly_inside(tenant: Tenant, period: Period) -> QuerySet[Case]:
    return cases_open_in(period, tenant).filter(Q(started_at__lt=period.start) | Q(ended_at__gte=period.end))


def _without_a_case(tenant: Tenant, period: Period) -> list[Row]:
    sums = daily_rows(DailyTotal, period, tenant).filter(in_case=False).aggregate(**ROLLUP_SUMS)
    return [{"case_id": "", "user": "", **sums}] if sums["count"] else []


def _from_calls(tenant: Tenant, period: Period, after: tuple[Any, ...] | None, limit: int) -> list[Row]:
    rows = case_rows(tenant, period)
    if after:
        rows = rows.filter(Q(cost__lt=after[0]) | Q(cost=after[0], case_id__gt=after[1]))
    return list(rows.order_by("-cost", "case_id")[:limit])


def case_cost(row: Row) -> CaseCost:
    user = row["user"] if row["case_id"] else None
    tokens = row["input"] + row["output"]
    return CaseCost(row["case_id"] or None, user or None, row["count"], row["unpriced"], tokens, row["cost"])


def whole_case(tenant: Tenant, case_id: str) -> CaseReport | None:
    case = Case.objects.filter(tenant=tenant, case_id=case_id).first()
    if case is None:
        return None
    calls = Call.objects.filter(tenant=tenant, case_id=case_id)
    rows = list(calls.values("skill_id", "step_name", "model").annotate(**CALL_SUMS))
    cost = CaseCost(case_id, case.user_id or None, case.calls, case.unpriced_calls, case.total_tokens, case.cost_usd)
    return CaseReport(
        **msgspec.structs.asdict(cost),
        first_call_at=case.started_at,
        last_call_at=case.ended_at,
        by_skill=breakdown(rows, "skill_id"),
        by_step=breakdown(rows, "step_name"),
        by_model=breakdown(rows, "model"),
    )
