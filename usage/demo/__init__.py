"""Generated calls for `serve --demo`. They go in the same way as real ones."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

from django.db.models import Max
from django.utils import timezone

from usage.days import day_of
from usage.demo.billing import add_discount, add_month_end
from usage.demo.budgets import add_budgets
from usage.demo.traffic import BURST_AGE, BURST_HOUR, TENANTS, calls_on
from usage.diagnostics import large_calls
from usage.diagnostics.spikes import alert_on_spikes
from usage.models import Call, Tenant
from usage.period import midnight
from usage.sources.rest.ingest import ingest

DAYS = 60


@contextmanager
def _quietly() -> Iterator[None]:
    """Silence the warnings of the demo's large calls, which would bury the first password."""
    level = large_calls.logger.level
    large_calls.logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        large_calls.logger.setLevel(level)


@_quietly()
def fill_demo() -> None:
    """Bring the demo up to the present. A day's calls depend only on its date, so nothing is added twice."""
    add_discount()
    now = timezone.now()
    newest = Call.objects.filter(metadata__generated=True).aggregate(at=Max("called_at"))["at"]
    for age in reversed(range(DAYS)):
        day = day_of(now) - timedelta(days=age)
        if newest is None or day >= day_of(newest):
            reply = ingest(
                [
                    call
                    for call in calls_on(day, age)
                    if call["calledAt"] <= now and (not newest or call["calledAt"] > newest)
                ]
            )
            if reply.rejected:
                raise RuntimeError(f"A generated call was rejected: {reply.rejected[0].error}")
    for slug in TENANTS:
        Tenant.objects.filter(slug=slug, name="").update(name=f"{slug.title()} (generated demo data)")
    add_month_end()
    add_budgets()
    if newest is None:
        # The schedule looks only at the present, and the burst is in the past.
        alert_on_spikes(midnight(day_of(now) - timedelta(days=BURST_AGE)) + timedelta(hours=BURST_HOUR + 1))
