"""Alerts for a tenant's day, or a case, that costs far more than usual.

What is usual comes from medians, so that one spike does not hide the next.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from datetime import date, datetime, timedelta
from decimal import Decimal
from math import exp, log
from statistics import median
from typing import NamedTuple

from django.db.models import Sum
from django.urls import reverse

from usage.alerts.raising import raise_alert
from usage.days import day_of
from usage.diagnostics.large_calls import NEWS
from usage.diagnostics.thresholds import in_force
from usage.formatting import dollars, grouped
from usage.ledger.dimensions import SKILL, USER
from usage.models import Case, Tenant
from usage.models.alerts import Kind, Severity
from usage.period import ONE_DAY, Period
from usage.reports.contributors import contributors, leading, telling
from usage.reports.totals import daily_spend

HISTORY_DAYS = 28
LEAST_DAYS = 3
DAY_FACTOR, DAY_DEVIATIONS = 2.6, 2.5
# A cost that one day of the week has reached so many times, and by this factor above other days, is a weekly job.
WEEKLY_TIMES, WEEKLY_FACTOR = 3, Decimal("1.6")
LEAST_CASES = 6
CASE_FACTOR, CASE_DEVIATIONS = 5.0, 4.0

# Makes the median absolute deviation of a normal distribution its standard deviation.
_MAD_TO_SD = 1.4826


class Baseline(NamedTuple):
    usual: Decimal
    factor: float
    """How many times the usual amount is still no spike."""

    def limit(self, least_excess: Decimal) -> Decimal:
        return max(self.usual * Decimal(str(self.factor)), self.usual + least_excess)


def _is_weekend(day: date) -> bool:
    return day.weekday() > 4


def day_baseline(spend: Mapping[date, Decimal], day: date) -> Baseline | None:
    """A day's baseline, from the earlier days on which anything was spent. None if they are too few.

    Weekdays are compared with weekdays and weekends with weekends, once there are enough of them.
    """
    earlier = (day - timedelta(days=age) for age in range(1, HISTORY_DAYS + 1))
    kinds: dict[bool, list[Decimal]] = {False: [], True: []}
    for other in earlier:
        if amount := spend.get(other):
            kinds[_is_weekend(other)].append(amount)
    alike, everything = kinds[_is_weekend(day)], kinds[False] + kinds[True]
    if len(everything) < LEAST_DAYS:
        return None
    usual = median(alike if len(alike) >= LEAST_DAYS else everything)
    weekly = _weekly_amount(spend, day)
    if weekly > usual * WEEKLY_FACTOR:
        usual = weekly
    return Baseline(usual, max(DAY_FACTOR, exp(DAY_DEVIATIONS * _spread(*kinds.values()))))


def _weekly_amount(spend: Mapping[date, Decimal], day: date) -> Decimal:
    """The most that this day of the week has cost in `WEEKLY_TIMES` of the last weeks."""
    amounts = [spend.get(day - timedelta(days=age), Decimal(0)) for age in range(7, HISTORY_DAYS + 1, 7)]
    return Decimal(sorted(amounts)[-WEEKLY_TIMES])


def case_baseline(costs: Sequence[Decimal]) -> Baseline | None:
    if len(costs) < LEAST_CASES:
        return None
    return Baseline(median(costs), max(CASE_FACTOR, exp(CASE_DEVIATIONS * _spread(costs))))


def _spread(*groups: Sequence[Decimal]) -> float:
    """A robust standard deviation of the logarithms, each from the median of its own group.

    Spend varies by factors and not by amounts, which makes its logarithm the thing that is roughly normal.
    """
    distances = []
    for group in filter(None, groups):
        middle = log(median(group))
        distances += [abs(log(amount) - middle) for amount in group]
    return _MAD_TO_SD * median(distances)


# A day's last calls, and the sync that brings them, arrive after the day's last check.
DAY_STAYS_OPEN = timedelta(hours=1)
CASES_COMPARED = 1000
# When a whole tenant runs away, every case does, and the tenant's own alert says so.
MOST_CASES_TOLD = 10
MOST_CULPRITS = 6


def alert_on_spikes(now: datetime) -> None:
    days = sorted({day_of(now - DAY_STAYS_OPEN), day_of(now)})
    spend = _spend_by_tenant(Period(days[0] - ONE_DAY * HISTORY_DAYS, days[-1]))
    active = [tenant_id for tenant_id, by_day in spend.items() if max(by_day) >= day_of(now - NEWS)]
    thresholds = in_force(active)
    for tenant in Tenant.objects.filter(id__in=active):
        own = thresholds.of(tenant.id)
        for day in days:
            _check_day(tenant, spend[tenant.id], day, own.tenant_spike_usd)
        _check_cases(tenant, now, own.case_spike_usd)


def _spend_by_tenant(period: Period) -> dict[int, dict[date, Decimal]]:
    spend: dict[int, dict[date, Decimal]] = defaultdict(dict)
    for tenant_id, day, cost in daily_spend(period, None).values_list("tenant_id", "day").annotate(Sum("cost_usd")):
        spend[tenant_id][day] = cost
    return spend


def _check_day(tenant: Tenant, spend: dict[date, Decimal], day: date, least: Decimal) -> None:
    baseline, spent = day_baseline(spend, day), spend.get(day, Decimal(0))
    if baseline and spent > baseline.limit(least):
        message = (
            f"Tenant {tenant} has spent {dollars(spent)} on {day}, {spent / baseline.usual:,.1f} times its "
            f"usual {dollars(baseline.usual)} for such a day."
        )
        before = _last_ordinary_day(spend, day, baseline.limit(least))
        message += _culprits(tenant, spend, day, before)
        page = _culprits_page(tenant, day, before)
        raise_alert(Kind.TENANT_SPIKE, Severity.CRITICAL, tenant.id, message, cause=str(day), link=page)


def _last_ordinary_day(spend: dict[date, Decimal], day: date, limit: Decimal) -> date:
    """The last day before this one that was no spike itself."""
    before = day - ONE_DAY
    while spend.get(before, 0) > limit:
        before -= ONE_DAY
    return before


def _culprits_page(tenant: Tenant, day: date, before: date) -> str:
    query = {"tenant": tenant.slug, "from": str(day), "to": str(day)}
    if before == day - ONE_DAY:
        return reverse("explain", query=query)
    # The Explain page compares with the day before, and so would show no rise on a spike's second day.
    return reverse("explore", query={**query, "groupBy": f"{USER.name},{SKILL.name}"})


def _culprits(tenant: Tenant, spend: dict[date, Decimal], day: date, before: date) -> str:
    previous = spend.get(before, Decimal(0))
    found = contributors(tenant, Period(day, day), Period(before, before), spend[day] - previous)
    named = leading(telling(found, previous, spend[day]), MOST_CULPRITS)
    if not named:
        return ""
    return f" Most of the rise since {before} came from {', '.join(map(str, named))}."


def _check_cases(tenant: Tenant, now: datetime, least: Decimal) -> None:
    cases = Case.objects.filter(tenant=tenant)
    active = cases.filter(cost_usd__gt=least, ended_at__gte=now - NEWS)
    most_expensive = list(active.order_by("-cost_usd")[:MOST_CASES_TOLD])
    if not most_expensive:
        return
    recent = cases.filter(cost_usd__gt=0, ended_at__gte=now - ONE_DAY * HISTORY_DAYS).order_by("-id")
    baseline = case_baseline(list(recent.values_list("cost_usd", flat=True)[:CASES_COMPARED]))
    for case in most_expensive:
        if baseline and case.cost_usd > baseline.limit(least):
            message = (
                f"Case {case} of tenant {tenant} has cost {dollars(case.cost_usd)}, "
                f"{case.cost_usd / baseline.usual:,.1f} times the usual {dollars(baseline.usual)}. "
                f"Calls: {grouped(case.calls)}; tokens: {grouped(case.total_tokens)}."
            )
            page = reverse("admin:usage_case_change", args=[case.id])
            raise_alert(Kind.CASE_SPIKE, Severity.WARNING, tenant.id, message, cause=case.case_id, link=page)
