from datetime import datetime
from decimal import Decimal
from typing import Any

import msgspec
from django.db.models import Max, QuerySet

from usage.models import Call, Case, Tenant
from usage.period import Period
from usage.replies import Reply
from usage.reports.totals import CALL_SUMS, Row, Share, breakdown, calls_in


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
