"""A plain table of day, provider, model and cost, for any provider."""

from usage.billing.bills.exports import ALL_ACCOUNTS, CREDIT, USAGE, Line
from usage.billing.bills.formats.base import Fields, Format, Headings, amount, day, optional_amount, text
from usage.errors import BadInput
from usage.files import Columns
from usage.formatting import USD
from usage.prices.store import current_book


class PlainTable(Format):
    columns = Columns(
        times=("day",), texts=("provider", "model", "currency"), amounts=("costUsd", "cost"), aliases={"date": "day"}
    )

    @staticmethod
    def recognises(headings: Headings) -> bool:
        has_cost = "costUsd" in headings or ("cost" in headings and headings.has_any("provider", "model"))
        return has_cost and headings.has_any("day", "date")

    def prepare(self) -> None:
        if not self.tally.asked.provider:
            self.need("provider", advice="Add one, or name the provider with --provider.")
        self._book = current_book()

    def read(self, fields: Fields) -> None:
        stated = text(fields, "provider")
        if not (provider := self._book.provider(stated, "") or self.tally.asked.provider):
            raise BadInput("is required", "provider")
        if fields.get("cost") is not None and optional_amount(fields, "costUsd") is None:
            cost, currency = amount(fields, "cost"), self._currency(fields)
        else:
            cost, currency = amount(fields, "costUsd"), self.currency(USD)
        kind = CREDIT if cost < 0 else USAGE
        line = Line(day(fields, "day"), ALL_ACCOUNTS, text(fields, "model"), cost, kind, currency)
        self.tally.add(provider, line._replace(rounded=cost == round(cost, 2)))

    def _currency(self, fields: Fields) -> str:
        stated = text(fields, "currency")
        return self.currency(stated) if stated else self.currency_of_sign(self.headings.sign_of("cost"))
