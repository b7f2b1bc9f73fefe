"""Price rows from a file."""

from itertools import islice
from typing import Any

from usage.errors import BadInput, shown
from usage.files import Columns, Document, InputFile
from usage.metering.units import UNITS
from usage.prices.descriptions import PLAIN_UNITS
from usage.prices.litellm_list import PriceList, is_price_list
from usage.prices.saving import MAX_ROWS, PricesReply, post_prices
from usage.prices.store import current_book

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


def import_prices(file: InputFile, author: str) -> PricesReply:
    """Store the valid rows in one transaction. Each rejection names its row."""
    if file.is_json and is_price_list(first := next(file.documents(), Document(1)).value):
        return _import_litellm_list(first, author)
    rows = list(islice(file.rows(COLUMNS), MAX_ROWS + 1))
    if not rows:
        raise BadInput("The file holds no prices.")
    reply = post_prices([row.error or row.fields for row in rows], author)
    for rejected in reply.rejected:
        rejected.error = f"{rows[rejected.index].place}: {rejected.error}"
    reply.warnings[:0] = file.notes
    return reply


def _import_litellm_list(document: dict[str, Any], author: str) -> PricesReply:
    prices = PriceList(document, current_book())
    if not prices.rows:
        raise BadInput(" ".join(["The file holds no prices per token.", *prices.warnings[1:]]))
    reply = post_prices([row for _, row in prices.rows], author, most_rows=_MOST_LITELLM_ROWS)
    for rejected in reply.rejected:
        rejected.error = f"{shown(prices.rows[rejected.index][0])}: {rejected.error}"
    reply.warnings[:0] = prices.warnings
    return reply
