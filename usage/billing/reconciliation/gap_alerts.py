"""Alerts for the settled days on which a provider billed more or less than the ledger tracked."""

from collections import defaultdict
from datetime import date

from django.db import transaction

from usage.alerts.raising import end_alerts, raise_alert
from usage.billing.reconciliation.comparisons import Comparison, daily_comparisons, total_of
from usage.billing.reconciliation.explanation import explain
from usage.billing.statements.charges import CENT
from usage.db.locks import lock_until_commit
from usage.formatting import dollars, signed_dollars
from usage.links import link
from usage.models import Alert, ReportedGap
from usage.models.alerts import Kind, Severity
from usage.period import Period

MOST_ALERTS = 5
"""The limit for one provider in one check. A first sync can find weeks of gaps, and then raises one alert."""

Days = dict[date, list[Comparison]]


@transaction.atomic
def alert_on_gaps(period: Period, provider: str | None = None) -> None:
    lock_until_commit("bills")
    reported = set(ReportedGap.objects.filter(day__range=period.days).values_list("provider", "day"))
    settled = [row for row in daily_comparisons(period, provider) if row.settled and not row.last_day]
    for name, days in _by_provider(settled).items():
        new = {day: rows for day, rows in days.items() if _has_gap(rows) and (name, day) not in reported}
        if len(new) > MOST_ALERTS:
            _alert(name, new)
        else:
            for day, rows in new.items():
                _alert(name, {day: rows})
    end_gap_alerts()


def end_gap_alerts() -> None:
    """End the open alerts whose days all agree now, as after a repricing or a revised bill."""
    still_open = Alert.objects.filter(kind=Kind.BILL_GAP, acknowledged_at=None)
    reported = list(ReportedGap.objects.filter(cause__in=still_open.values("cause")))
    if not reported:
        return
    period = Period(min(gap.day for gap in reported), max(gap.day for gap in reported))
    days = _by_provider(daily_comparisons(period))
    lasting = {gap.cause for gap in reported if _has_gap(days[gap.provider].get(gap.day, []))}
    ended = {gap.cause for gap in reported} - lasting
    end_alerts(Alert.objects.filter(kind=Kind.BILL_GAP, cause__in=ended), may_return=False)


def _by_provider(rows: list[Comparison]) -> dict[str, Days]:
    by_provider: dict[str, Days] = defaultdict(dict)
    for row in rows:
        by_provider[row.provider].setdefault(row.day, []).append(row)
    return by_provider


def _has_gap(rows: list[Comparison]) -> bool:
    total = total_of(rows)
    return total.is_gap and abs(total.difference) >= CENT


def _alert(provider: str, days: Days) -> None:
    first, last = min(days), max(days)
    when = f"on {first}" if first == last else f"on {len(days)} days from {first} to {last}"
    rows = [row for its_rows in days.values() for row in its_rows]
    total = total_of(rows)
    message = (
        f"{provider} billed {dollars(total.billed)} {when}, and the ledger has {dollars(total.tracked)}: "
        f"a gap of {signed_dollars(total.difference)}."
    )
    if causes := explain(rows).causes:
        message += f" {causes[0].finding} {causes[0].advice}"
    cause = f"{provider} {first} {last}"
    page = link("reconciliation", **{"from": first, "to": last})
    raise_alert(Kind.BILL_GAP, Severity.WARNING, None, message, cause=cause, link=page)
    ReportedGap.objects.bulk_create(ReportedGap(provider=provider, day=day, cause=cause) for day in days)
