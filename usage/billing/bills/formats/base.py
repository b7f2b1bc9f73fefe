"""What the formats of bills share."""

import re
from dataclasses import replace
from datetime import date
from decimal import Decimal
from functools import lru_cache
from typing import Any
from unicodedata import normalize

from usage import values
from usage.billing.bills.tally import Tally
from usage.currencies import currency_code
from usage.errors import BadInput, shown
from usage.files import Columns, InputFile
from usage.files.columns import folded
from usage.formatting import USD

Fields = dict[str, Any]

NOT_THE_COST = "If it is the console's export of usage or tokens, export the cost instead."

_DOES_NOT_APPLY = "--"
_WITH_SIGN = re.compile(r"(.*?) ?\(([^\s\w()]|[A-Z]{1,3}\$|[A-Z]{3})\)")
_SIGNS = {"$": USD, "US$": USD, "€": "EUR", "£": "GBP", "¥": "JPY", "₹": "INR", "₩": "KRW", "₪": "ILS"}
_SIGNS |= {"A$": "AUD", "CA$": "CAD", "HK$": "HKD", "MX$": "MXN", "NT$": "TWD", "NZ$": "NZD", "R$": "BRL"}
_SHARED_SIGNS = "$¥"

known_currency = lru_cache(maxsize=64)(currency_code)


class Headings:
    """A row that may be a header. `in` takes a name in any case, with or without a currency's sign after it."""

    def __init__(self, cells: list[str]) -> None:
        self.cells = cells
        parts = {cell: found for cell in cells if (found := _WITH_SIGN.fullmatch(normalize("NFKC", cell)))}
        self.signs = {cell: found[2] for cell, found in parts.items()}
        self.bare = {cell: parts[cell][1] if cell in parts else cell for cell in cells}
        self._folded = {folded(name) for name in (*cells, *self.bare.values())}

    def __contains__(self, name: str) -> bool:
        return folded(name) in self._folded

    def sign_of(self, *names: str) -> str:
        """The currency's sign in the first of these columns that has one."""
        signs = {folded(self.bare[cell]): sign for cell, sign in self.signs.items()}
        return next((signs[name] for name in map(folded, names) if name in signs), "")

    def applied_to(self, columns: Columns) -> Columns:
        """The columns, under these headings' own spellings with their signs."""
        aliases = {cell: name for cell in self.signs if (name := columns.name(self.bare[cell]))}
        return replace(columns, aliases={**columns.aliases, **aliases})

    def has_any(self, *names: str) -> bool:
        return any(name in self for name in names)


class Format:
    columns: Columns
    advice = ""
    """How to export it again, if no line was for an LLM."""

    def __init__(self, file: InputFile, headings: Headings, tally: Tally) -> None:
        self.file, self.headings, self.tally = file, headings, tally
        self.columns = headings.applied_to(self.columns)
        self.prepare()

    @staticmethod
    def recognises(headings: Headings) -> bool:
        raise NotImplementedError

    def prepare(self) -> None:
        """Check the headings, and settle whatever follows from them."""

    def read(self, fields: Fields) -> None:
        """Add one row to the tally."""
        raise NotImplementedError

    def finish(self) -> None:
        """Runs after the last row."""

    def need(self, *names: str, advice: str) -> None:
        """Refuse a file that has none of these columns."""
        if not self.headings.has_any(*names):
            raise BadInput(f"The file has no column {names[0]}. {advice}")

    def in_dollars(
        self, cost: Decimal, currency: str, dollars: Decimal | None = None, per_usd: Decimal | None = None
    ) -> tuple[Decimal, str]:
        """By the row's own dollars or rate. With neither it stays in its currency, for the month's rate."""
        if not cost:
            return cost, USD
        # Some accounts get 0 for the dollars and 1 for the rate.
        if dollars and currency != USD:
            return dollars, USD
        if per_usd and per_usd != 1 and currency != USD:
            return (cost / per_usd).quantize(values.PICODOLLAR), USD
        return cost, self.currency(currency)

    def currency(self, stated: str) -> str:
        asked = self.tally.asked.currency
        if not stated:
            return asked or USD
        code = values.required("currency", known_currency, stated)
        if asked not in ("", code):
            self.tally.note(f"--currency was not used where the file says {code}.")
        return code

    def currency_of_sign(self, sign: str) -> str:
        """What a heading such as Cost (€) stands for."""
        if len(sign) == 3 and sign.isalpha():
            return self.currency(sign)
        if self.tally.asked.currency:
            return self.tally.asked.currency
        if sign and sign not in _SIGNS:
            raise BadInput(f"The file's amounts are in {shown(sign)}. Name their currency with --currency.")
        if sign in _SHARED_SIGNS:
            said = f"says only {sign}" if sign else "names no currency"
            self.tally.note(f"The file {said}, which was taken for {_SIGNS.get(sign, USD)}; --currency names another.")
        return _SIGNS.get(sign, USD)


def text(fields: Fields, column: str) -> str:
    """A name, of which only the start is kept: a cloud's descriptions have no limit."""
    value = fields.get(column)
    if isinstance(value, str):
        value = " ".join(value.split())[: values.MAX_NAME]
    found = values.optional(column, values.name, value) or ""
    return "" if found == _DOES_NOT_APPLY else found


def amount(fields: Fields, column: str) -> Decimal:
    return values.required(column, values.signed_money, fields.get(column))


def optional_amount(fields: Fields, column: str) -> Decimal | None:
    return values.optional(column, values.signed_money, fields.get(column))


def day(fields: Fields, column: str) -> date:
    return values.required(column, values.moment, fields.get(column)).date()
