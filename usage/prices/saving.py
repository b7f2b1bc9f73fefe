"""Saving price rows from the API or a file."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

from django.db import transaction
from django.utils import timezone
from msgspec import UNSET, UnsetType

from usage.errors import BadInput, TooLarge, shown
from usage.files import Columns, Document, InputFile
from usage.metering.book import PriceBook
from usage.metering.matching import plain_name
from usage.metering.units import UNITS
from usage.models.tenants import means_every_tenant
from usage.prices.descriptions import PLAIN_UNITS, dates_in_words, rate_changes, rates_in_words
from usage.prices.editing import PriceOutcome, editing
from usage.prices.impact import Affected
from usage.prices.litellm_list import PriceList, is_price_list
from usage.prices.rows import NewPrice, price_from
from usage.prices.store import current_book
from usage.prices.warnings import cautions
from usage.replies import Reply

MAX_ROWS = 10_000


class RejectedPrice(Reply):
    index: int
    """The row's place among those sent, from 0."""
    error: str


class PricesReply(Reply):
    accepted: int
    updated: int
    duplicates: int
    rejected: list[RejectedPrice]
    warnings: list[str]
    affected: list[Affected]
    """Stored calls whose price has changed. Their costs stay as they are until they are repriced."""
    changes: list[str] | UnsetType = UNSET
    """In a dry run: each price that would be added or changed."""

    @property
    def all_rejected(self) -> bool:
        return bool(self.rejected) and not (self.accepted or self.updated or self.duplicates)


def post_prices(
    records: Sequence[object], author: str, most_rows: int = MAX_ROWS, dry_run: bool = False
) -> PricesReply:
    """Store the valid rows in one transaction. A record that could not be read stands in the list as its error."""
    if len(records) > most_rows:
        raise TooLarge(f"At most {most_rows:,} prices can be sent at once.")
    with editing(author) as edit:
        prices, rejected = [], []
        for index, record in enumerate(records):
            try:
                if isinstance(record, BadInput):
                    raise record
                price = price_from(record, edit.before)
                prices.append(replace(price, tenant="") if means_every_tenant(price.tenant) else price)
            except BadInput as error:
                rejected.append(RejectedPrice(index, str(error)))
        outcomes = edit.put(prices)
        changed = [price for price, outcome in zip(prices, outcomes, strict=True) if outcome != PriceOutcome.UNCHANGED]
        reply = PricesReply(
            accepted=outcomes.count(PriceOutcome.NEW),
            updated=outcomes.count(PriceOutcome.UPDATED),
            duplicates=outcomes.count(PriceOutcome.UNCHANGED),
            rejected=rejected,
            warnings=[*_contradictions(prices), *cautions(changed, edit.before, current_book())],
            affected=edit.affected(),
        )
        if dry_run:
            reply.changes = [_change(price, edit.before) for price in changed]
            transaction.set_rollback(True)
        return reply


def _change(price: NewPrice, before: PriceBook) -> str:
    """A new row against whichever price is in force when it begins, which may be the catalogue's."""
    moment = price.effective_from or timezone.now()
    old = before.sheet(price.provider, price.model, moment, price.tenant).get(price.variant)
    rates = f"new, {rates_in_words(price.rates)}" if old is None else "; ".join(rate_changes(old, price.rates))
    dates = dates_in_words(price.effective_from, price.effective_to)
    return f"{price.subject}, {price.variant}{f', {dates}' if dates else ''}: {rates or 'the same rates'}"


def _contradictions(prices: Iterable[NewPrice]) -> list[str]:
    first: dict[object, NewPrice] = {}
    found = []
    for price in prices:
        place = (price.provider, plain_name(price.model), price.tenant, price.effective_from, price.variant)
        if first.setdefault(place, price).rates != price.rates:
            found.append(f"{price.subject}: two rows give different {price.variant} rates for one date; the last won.")
    return list(dict.fromkeys(found))


_MOST_LITELLM_ROWS = 50_000
_RATE_HEADINGS = ("{} price", "{} rate", "{} USD", "{} per million", "{} per 1M", "{} per MTok")

COLUMNS = Columns(
    texts=("provider", "model", "tenant", "serviceTier", "windowStart", "windowEnd", "id", "source"),
    times=("effectiveFrom", "effectiveTo"),
    counts=("aboveInputTokens",),
    amounts=tuple(UNITS),
    aliases={
        **dict.fromkeys(("from", "date", "valid from", "effective date", "start date"), "effectiveFrom"),
        **dict.fromkeys(("to", "until", "valid to", "valid until", "end date"), "effectiveTo"),
        **{heading.format(unit): unit for unit in PLAIN_UNITS for heading in _RATE_HEADINGS},
        "model name": "model",
        "cached input": "cacheRead",
    },
)


def import_prices(file: InputFile, author: str, dry_run: bool = False) -> PricesReply:
    """Store the valid rows in one transaction. Each rejection names its row."""
    if file.is_json and is_price_list(first := next(file.documents(), Document(1)).value):
        return _import_litellm_list(first, author, dry_run)
    rows = list(islice(file.rows(COLUMNS), MAX_ROWS + 1))
    if not rows:
        raise BadInput("The file holds no prices.")
    reply = post_prices([row.error or row.fields for row in rows], author, dry_run=dry_run)
    for rejected in reply.rejected:
        rejected.error = f"{rows[rejected.index].place}: {rejected.error}"
    reply.warnings[:0] = file.notes
    return reply


def _import_litellm_list(document: dict[str, Any], author: str, dry_run: bool) -> PricesReply:
    prices = PriceList(document, current_book())
    if not prices.rows:
        raise BadInput(" ".join(["The file holds no prices per token.", *prices.warnings[1:]]))
    reply = post_prices([row for _, row in prices.rows], author, _MOST_LITELLM_ROWS, dry_run)
    for rejected in reply.rejected:
        rejected.error = f"{shown(prices.rows[rejected.index][0])}: {rejected.error}"
    reply.warnings[:0] = prices.warnings
    return reply
