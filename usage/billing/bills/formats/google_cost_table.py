"""Google's cost table: one invoice's lines, for a Pacific month with no days."""

from contextlib import suppress
from datetime import date

from usage import values
from usage.billing.bills.clouds import google
from usage.billing.bills.exports import ALL_ACCOUNTS, CREDIT, PACIFIC, Cut, Line
from usage.billing.bills.formats.base import Fields, Format, Headings, amount, day, text
from usage.errors import BadInput
from usage.files import Columns
from usage.files.columns import folded

_COSTS = ("Unrounded Cost", "Cost")
_PACIFIC_MONTH = Cut(PACIFIC, whole_month=True)


class GoogleCostTable(Format):
    columns = Columns(
        times=("Usage start date",),
        amounts=_COSTS,
        texts=("Service description", "SKU description", "Credit type", "Cost type"),
        note_ignored=False,
    )

    @staticmethod
    def recognises(headings: Headings) -> bool:
        return "SKU description" in headings and "Usage start date" in headings and headings.has_any(*_COSTS)

    def prepare(self) -> None:
        self._cost = next(name for name in _COSTS if name in self.headings)
        self._month = self._latest_start().replace(day=1)
        above = {folded(str(cells[0])): cells[1] for cells in self.file.above_header if len(cells) > 1}
        stated, rate = text(above, "currency"), str(above.get("currencyexchangerate", "")).replace(",", ".")
        self._currency = stated or self.currency_of_sign(self.headings.sign_of(*_COSTS))
        self._per_usd = values.optional("Currency exchange rate", values.money, rate)

    def read(self, fields: Fields) -> None:
        service, sku, kind = (text(fields, name) for name in ("Service description", "SKU description", "Cost type"))
        if not (service or sku) and kind.lower() != "tax":
            # Rounding error and Total.
            return
        if kind.lower() == "tax" or not (found := google.llm_line(service, sku)):
            self.tally.leave_out("Tax" if kind.lower() == "tax" else service or sku)
            return
        cost, currency = self.in_dollars(amount(fields, self._cost), self._currency, per_usd=self._per_usd)
        is_credit = text(fields, "Credit type") or cost < 0
        line = Line(self._month, ALL_ACCOUNTS, found.name, cost, CREDIT if is_credit else found.kind, currency)
        self.tally.add(google.ID, line._replace(rounded=self._cost == "Cost"), _PACIFIC_MONTH)

    def _latest_start(self) -> date:
        """Usage that Google heard of late begins in the month before the invoice's."""
        latest, fault = None, BadInput("is in no row, so the file does not show its month", "Usage start date")
        for row in self.file.rows(self.columns):
            fault = row.error or fault
            with suppress(BadInput):
                latest = max(latest or date.min, day(row.checked(), "Usage start date"))
        if latest is None:
            raise fault
        return latest
