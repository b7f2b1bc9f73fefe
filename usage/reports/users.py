"""The users of a period, from their daily totals."""

from django.db.models import Max
from django.db.models.functions import Collate

from usage.access import Whose
from usage.models import DailyUserSpend
from usage.period import Period
from usage.reports.totals import ROLLUP_SUMS, Row, daily_rows


def users_by_cost(tenant: Whose, period: Period, text: str, skip: int, limit: int | None) -> list[Row]:
    """The users whose id contains the text. Each tenant's calls with no user are a row too, so the rows add up."""
    rows = daily_rows(DailyUserSpend, period, tenant)
    if text:
        # The column's own collation folds the case of ASCII letters only.
        rows = rows.alias(user=Collate("user_id", "default")).filter(user__icontains=text)
    users = rows.values("tenant_id", "user_id").annotate(**ROLLUP_SUMS, last_day=Max("day"))
    return list(users.order_by("-cost", "tenant_id", "user_id")[skip:][:limit])
