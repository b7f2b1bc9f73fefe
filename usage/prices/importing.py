"""Price rows from a file."""

from itertools import islice

from usage.errors import BadInput
from usage.files import Columns, InputFile
from usage.metering.units import UNITS
from usage.prices.descriptions import PLAIN_UNITS
from usage.prices.saving import MAX_ROWS, PricesReply, post_prices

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
    rows = list(islice(file.rows(COLUMNS), MAX_ROWS + 1))
    if not rows:
        raise BadInput("The file holds no prices.")
    reply = post_prices([row.error or row.fields for row in rows], author)
    for rejected in reply.rejected:
        rejected.error = f"{rows[rejected.index].place}: {rejected.error}"
    reply.warnings[:0] = file.notes
    return reply
