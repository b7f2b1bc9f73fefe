"""The download of Google's billing Reports, by date and SKU. Its days are Pacific."""

from usage.billing.bills.clouds import google
from usage.billing.bills.exports import ALL_ACCOUNTS, CREDIT, PACIFIC, Cut, Line
from usage.billing.bills.formats.base import Fields, Format, Headings, amount, day, optional_amount, text
from usage.files import Columns
from usage.metering.cost import ZERO

_TOTALS = ("Unrounded subtotal", "Subtotal")
# Negotiated savings are a price, as a discount is here. These come after the price.
_CREDITS = ("Savings programs", "Other savings")
_PACIFIC_DAYS = Cut(PACIFIC)


class GoogleReports(Format):
    columns = Columns(
        times=("Date",),
        amounts=(*_TOTALS, *_CREDITS),
        texts=("Service description", "SKU description"),
        aliases={
            "Savings programmes": "Savings programs",
            "Discounts": "Savings programs",
            "Promotions and others": "Other savings",
        },
        note_ignored=False,
    )
    advice = "In Reports, group by Date > SKU."

    @staticmethod
    def recognises(headings: Headings) -> bool:
        return "Unrounded subtotal" in headings or headings.has_any("Service description", "SKU description")

    def prepare(self) -> None:
        self.need("Date", advice=self.advice)
        self.need("SKU description", "Service description", advice=self.advice)
        self.need(*_TOTALS, advice=self.advice)
        self._total = next(name for name in _TOTALS if name in self.headings)
        self._currency = self.currency_of_sign(self.headings.sign_of(*_TOTALS))
        if "SKU description" not in self.headings:
            self.tally.note(f"The file has no SKUs, so all of Vertex AI was taken for LLM usage. {self.advice}")

    def read(self, fields: Fields) -> None:
        service, sku = text(fields, "Service description"), text(fields, "SKU description")
        if not (service or sku or "Date" in fields):
            # Subtotal, Tax and Filtered total.
            return
        line = Line(day(fields, "Date"), ALL_ACCOUNTS, "", None, currency=self._currency)
        if not (found := google.llm_line(service, sku)):
            self.tally.leave_out(service or sku)
            self.tally.add(google.ID, line, _PACIFIC_DAYS)
            return
        credit = sum((optional_amount(fields, column) or ZERO for column in _CREDITS), ZERO)
        line = line._replace(item=found.name, rounded=bool(credit) or self._total == "Subtotal")
        usage = line._replace(amount=amount(fields, self._total) - credit, kind=found.kind)
        self.tally.add(google.ID, usage, _PACIFIC_DAYS)
        if credit:
            self.tally.add(google.ID, line._replace(amount=credit, kind=CREDIT), _PACIFIC_DAYS)

    def finish(self) -> None:
        self.tally.fill_idle_days()
