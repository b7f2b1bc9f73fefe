"""A summary of a period's spend, sent to the channels that take one, through the alerts' own delivery."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import date, timedelta
from functools import cache
from typing import NamedTuple
from uuid import uuid4

from django.db import transaction
from django.utils import timezone
from django.utils.text import Truncator

from usage.access import Reach
from usage.alerts.delivering import Destination, deliver_due, destinations
from usage.alerts.raising import wake_worker
from usage.alerts.sending import one_line
from usage.budgets.overview import standings
from usage.budgets.standings import Standing
from usage.days import day_of, zone_name
from usage.db.locks import advisory_lock
from usage.formatting import dollars, percent, signed_dollars
from usage.links import link
from usage.models import Alert, Channel, Delivery, Tenant
from usage.models.alerts import SUMMARY, Severity
from usage.period import ONE_DAY, Period
from usage.replies import NONE_KEY
from usage.reports.cuts import one_snapshot
from usage.reports.explain import explain_drivers
from usage.reports.overview import Compared, Overview

TOP = 3
LATE_CALLS = timedelta(hours=1)
"""How long after a period's end its summary waits, for sources that report in batches."""
_LONGEST_NAME = 60


class SpendSummary(NamedTuple):
    tenant: Tenant | None
    text: str
    link: str


@one_snapshot()
def summary_of(tenant: Tenant | None, period: Period) -> SpendSummary:
    overview, explanation = Overview(tenant, period), explain_drivers(tenant, period)
    days = str(period.first) if period.length == 1 else f"{period.first} to {period.last}"
    lines = [f"{days}, {zone_name()}, against {overview.days_before}.", explanation.sentence, *explanation.warnings]
    if tenant is None:
        slugs = Reach().slugs_by_id()
        lines += _top("tenants", {slugs[key]: part for key, part in overview.by("tenant_id").items()})
    lines += _top("models", overview.by("model"))
    lines += _budgets(standings(tenant, Reach.of(tenant)))
    if unpriced := overview.total.now.unpriced_calls:
        lines.append(f"Unpriced calls, which the spend leaves out: {unpriced:,}.")
    page = link("dashboard", tenant=tenant, **{"from": period.first, "to": period.last})
    return SpendSummary(tenant, "\n".join(map(one_line, lines)), page)


def _top(what: str, parts: Mapping[str, Compared]) -> list[str]:
    spent = [(name, part) for name, part in parts.items() if part.now.cost_usd][:TOP]
    named = [f"{_short(name)} {dollars(part.now.cost_usd)} ({signed_dollars(part.change)})" for name, part in spent]
    return [f"Top {what}: {', '.join(named)}."] if named else []


def _budgets(found: Sequence[Standing]) -> Iterator[str]:
    at_risk = [each for each in found if each.is_measured and (each.runs_out_at or each.share >= 1)]
    for each in at_risk[:TOP]:
        fate = f"will run out on {day_of(each.runs_out_at)}" if each.runs_out_at else "has run out"
        yield f"The {_short(each.budget.title)} of {_short(each.who)} {fate}: {percent(each.share)} is used."
    if len(at_risk) > TOP:
        yield f"Other budgets that have run out, or will: {len(at_risk) - TOP:,}."


def _short(name: str) -> str:
    return Truncator(name or NONE_KEY).chars(_LONGEST_NAME)


def send_due_summaries() -> None:
    """The schedule. A channel gets one for each period that has ended since its last, however long ago that was."""
    summary, today = cache(summary_of), day_of(timezone.now() - LATE_CALLS)
    for channel_id in _taking_summaries():
        with transaction.atomic():
            # Two runs at once take turns here, and the second finds nothing due.
            channel = Channel.objects.select_for_update(no_key=True).filter(pk=channel_id).exclude(summary="").first()
            if channel is None:
                continue
            for period in _due(channel, today):
                _queue(summary(channel.tenant, period), Destination.of(channel), period)
                Channel.objects.filter(pk=channel_id).update(summarised_until=period.last)
                transaction.on_commit(wake_worker)


def _due(channel: Channel, today: date) -> Iterator[Period]:
    last_whole = Period.around(Period.around(today, channel.summary).first - ONE_DAY, channel.summary)
    day = channel.summarised_until + ONE_DAY if channel.summarised_until else last_whole.first
    while (period := Period.around(day, channel.summary)).last <= last_whole.last:
        yield period
        day = period.last + ONE_DAY


def _taking_summaries() -> list[int]:
    return list(Channel.objects.filter(enabled=True).exclude(summary="").values_list("id", flat=True))


def audiences() -> dict[Tenant | None, list[Destination]]:
    """The channels that take summaries and the URLs in the environment, by the tenant that they may hear of."""
    found: dict[Tenant | None, list[Destination]] = {}
    for destination in destinations().values():
        if destination.channel is None or destination.channel.summary:
            found.setdefault(destination.channel.tenant if destination.channel else None, []).append(destination)
    return found


def send_now(summary: SpendSummary, to: Sequence[Destination], period: Period) -> list[tuple[Destination, str]]:
    """Returns each destination with its error, or "". The worker goes on trying those that failed."""
    with transaction.atomic():
        queued = [(destination, _queue(summary, destination, period)) for destination in to]
    with advisory_lock("deliver-alerts"):
        deliver_due()
    stored = Delivery.objects.in_bulk([delivery.pk for _, delivery in queued])
    outcomes = [(destination, stored[delivery.pk]) for destination, delivery in queued]
    return [
        (where, "" if each.delivered_at else each.error or "Earlier messages are waiting.") for where, each in outcomes
    ]


def _queue(summary: SpendSummary, to: Destination, period: Period) -> Delivery:
    (channel_id, url_digest), now = to.key, timezone.now()
    message = Alert.objects.create(
        kind=SUMMARY,
        severity=Severity.WARNING,
        tenant=summary.tenant,
        cause=f"{period} {uuid4()}",
        message=summary.text,
        link=summary.link,
        routed=True,
        acknowledged_at=now,
    )
    return Delivery.objects.create(alert=message, channel_id=channel_id, url_digest=url_digest, due_at=now)
