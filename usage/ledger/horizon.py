"""The moment from which the ledger has calls. Earlier days have been pruned, and keep only their totals."""

from datetime import date, datetime

from django.db.models import QuerySet

from usage.models import Call, Horizon

KEPT_FROM = "(SELECT coalesce(max(kept_from), '-infinity') FROM usage_horizon)"
FIRST_KEPT_DAY = "(SELECT coalesce(max(first_day), '-infinity') FROM usage_horizon)"


def kept_from() -> datetime | None:
    """The horizon, or None if nothing has been pruned."""
    return Horizon.objects.values_list("kept_from", flat=True).first()


def first_kept_day() -> date | None:
    return Horizon.objects.values_list("first_day", flat=True).first()


def kept_calls() -> QuerySet[Call]:
    if moment := kept_from():
        return Call.objects.filter(called_at__gte=moment)
    return Call.objects.all()


def pruned_reason() -> str:
    return f"the days before {first_kept_day()} have been pruned, and take no more calls"


def missing_calls_warning(start: datetime | None = None) -> str:
    """A warning for a report that needs the calls from `start` on, or "" if none of them has been pruned."""
    horizon = Horizon.objects.first()
    if horizon is None or (start and start >= horizon.kept_from):
        return ""
    return f"This needs the calls themselves, which are kept from {horizon.first_day}. Earlier ones have been pruned."
