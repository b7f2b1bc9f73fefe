"""A price as an admin thinks of it: all that one model charges one party from one date."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from django.db.models import QuerySet
from django.utils import timezone

from usage.metering.book import ALWAYS, BASE, Sheet, sheet_at
from usage.metering.matching import plain_name
from usage.models import LLMModel, Price
from usage.prices.editing import Edit, Outcome
from usage.prices.rows import NewPrice
from usage.prices.store import price_row


class Place(NamedTuple):
    provider: str
    model: str
    tenant: str = ""
    start: datetime | None = None

    @classmethod
    def of(cls, price: Price) -> "Place":
        return cls(price.model.provider, price.model.name, price_row(price).tenant, price.effective_from)

    def own_list(self) -> QuerySet[Price]:
        """The admin's rows for this model and party, of any date."""
        rows = Price.objects.filter(from_catalogue=False, model=model_named(self.provider, self.model))
        return rows.filter(tenant__slug=self.tenant or None).select_related("model", "tenant")

    def own_rows(self) -> QuerySet[Price]:
        return self.own_list().filter(effective_from=self.start)

    def prices(self, sheet: Sheet) -> list[NewPrice]:
        return [NewPrice(*self, variant, rates) for variant, rates in sheet.items()]


def model_named(provider: str, name: str) -> LLMModel | None:
    return LLMModel.objects.filter(provider=provider, name__iexact=plain_name(name)).first()


def sheet_of(price: Price) -> Sheet:
    """What this row's list charges from this row's date."""
    rows = Price.objects.filter(model=price.model, from_catalogue=price.from_catalogue, tenant=price.tenant)
    return sheet_at(map(price_row, rows.select_related("tenant")), price.effective_from or ALWAYS)


def save_sheet(edit: Edit, place: Place, sheet: Sheet, moved_from: Place | None = None) -> bool:
    """Make the admin's list charge exactly this from the place's date. Returns whether anything changed."""
    stale = list(moved_from.own_rows()) if moved_from and moved_from != place else []
    start = place.start or ALWAYS
    earlier = [price_row(row) for row in place.own_list() if row not in stale]
    wanted = sheet | _endings(sheet_at((row for row in earlier if row.start < start), start), sheet)
    stale += [row for row in place.own_rows() if row.variant not in wanted]
    edit.remove(stale)
    outcomes = edit.put(place.prices(wanted))
    return bool(stale) or any(outcome != Outcome.UNCHANGED for outcome in outcomes)


def _endings(inherited: Sheet, sheet: Sheet) -> Sheet:
    """Rows without rates, which stop the variants of an earlier date from carrying on."""
    return {variant.all_day: {} for variant in inherited if variant not in sheet and variant.all_day not in sheet}


@dataclass(frozen=True)
class DatedSheet:
    price: Price
    """One of its rows."""
    sheet: Sheet
    state: str


IN_FORCE, SCHEDULED, ENDED = "In force", "Scheduled", "Ended"
HIDDEN, INCOMPLETE = "Hidden by yours", "Lacks standard rates"


def timeline(model: LLMModel) -> list[DatedSheet]:
    """Every price of a model: the admin's for everyone, each tenant's, then the catalogue's, each newest first."""
    lists: dict[tuple[bool, str], list[Price]] = {}
    for price in model.prices.select_related("tenant"):
        lists.setdefault((price.from_catalogue, price_row(price).tenant), []).append(price)
    own_starts = [price_row(price).start for price in lists.get((False, ""), ()) if price.variant == BASE]
    return [
        dated
        for (from_catalogue, _), prices in sorted(lists.items())
        for dated in _dated_sheets(prices, min(own_starts, default=None) if from_catalogue else None)
    ]


def _dated_sheets(prices: list[Price], hidden_from: datetime | None) -> Iterator[DatedSheet]:
    rows, now = [price_row(price) for price in prices], timezone.now()
    ordered = sorted(prices, key=lambda price: price.variant.order, reverse=True)
    by_start = {price.effective_from or ALWAYS: price for price in ordered}
    current = max((start for start in by_start if start <= now), default=None)
    for start in sorted(by_start, reverse=True):
        sheet = sheet_at(rows, start)
        if BASE not in sheet:
            state = INCOMPLETE
        elif current and start < current:
            state = ENDED
        elif hidden_from and hidden_from <= max(start, now):
            state = HIDDEN
        else:
            state = IN_FORCE if start == current else SCHEDULED
        yield DatedSheet(by_start[start], sheet, state)
