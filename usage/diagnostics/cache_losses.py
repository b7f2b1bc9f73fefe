"""Alerting when a tenant's prompt caching cost more than it saved."""

from decimal import Decimal

from django.db.models import Sum

from usage.alerts.raising import raise_alert
from usage.formatting import dollars, grouped
from usage.links import link
from usage.models.alerts import Kind, Severity
from usage.period import ONE_DAY, Period, today
from usage.reports.totals import daily_spend

# The first writes of a day always lose a little until they are read, so a day still under way needs a larger loss.
LEAST_LOSS = Decimal("0.01")
LEAST_LOSS_TODAY = Decimal(1)


def look_for_cache_losses() -> None:
    period = Period(today() - ONE_DAY, today())
    days = daily_spend(period, None).values("tenant_id", "tenant__slug", "day")
    sums = days.annotate(
        saved=Sum("cache_savings_usd"), written=Sum("cache_write_tokens"), read=Sum("cache_read_tokens")
    )
    for row in sums.filter(saved__lte=-LEAST_LOSS):
        tenant, day = row["tenant__slug"], row["day"]
        if day < period.last or row["saved"] <= -LEAST_LOSS_TODAY:
            message = (
                f"Prompt caching lost {tenant} {dollars(-row['saved'])} on {day}: "
                f"{grouped(row['written'])} tokens were written to the cache and {grouped(row['read'])} read."
            )
            page = link("cache", tenant=tenant, groupBy="skill", **{"from": day, "to": day})
            raise_alert(Kind.CACHE_LOSS, Severity.WARNING, row["tenant_id"], message, cause=str(day), link=page)
