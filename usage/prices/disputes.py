"""The calls whose sources stated another cost than the catalogue's."""

from datetime import date
from decimal import Decimal
from typing import NamedTuple

from django.db.models import Count, Max, Min, Sum

from usage.access import Whose, rows_of
from usage.models import Call
from usage.models.calls import CALL_DAY
from usage.prices.gaps import NEWEST_CALLS


class Dispute(NamedTuple):
    source: str
    provider: str
    model: str
    calls: int
    cost_usd: Decimal
    stated_usd: Decimal
    first_day: date
    last_day: date
    example_id: int


def disputes(tenant: Whose, limit: int) -> list[Dispute]:
    """The newest disputed calls by source and model, the most calls first."""
    disputed = rows_of(Call.objects.filter(disputed=True), tenant)
    newest = Call.objects.filter(id__in=disputed.order_by("-called_at").values("id")[:NEWEST_CALLS])
    rows = newest.values_list("source", "provider", "model").annotate(
        calls=Count("id"),
        cost=Sum("cost_usd"),
        stated=Sum("reported_cost_usd"),
        first=Min(CALL_DAY),
        last=Max(CALL_DAY),
        example=Max("id"),
    )
    return [Dispute(*row) for row in rows.order_by("-calls", "source", "provider", "model")[:limit]]
