"""The download of Azure's cost analysis, which has the columns of whichever view was open."""

from decimal import Decimal

from usage.billing.bills.clouds import azure
from usage.billing.bills.exports import ALL_ACCOUNTS, CREDIT, Cut, Line
from usage.billing.bills.formats.base import Fields, Format, Headings, amount, day, optional_amount, text
from usage.files import Columns
from usage.formatting import USD

_NAMES = ("ServiceName", "ServiceTier", "Meter")
_OTHER_NAMES = {"MeterCategory": "ServiceName", "MeterSubcategory": "ServiceTier", "MeterName": "Meter"}


class AzureConsole(Format):
    columns = Columns(
        times=("UsageDate",),
        amounts=("Cost", "CostUSD", "ForecastCost"),
        texts=(*_NAMES, "Currency"),
        aliases={"Date": "UsageDate", "BillingMonth": "UsageDate", "BillingCurrency": "Currency", **_OTHER_NAMES},
        note_ignored=False,
    )
    advice = "In Cost analysis, choose Daily, and group by Meter."

    @staticmethod
    def recognises(headings: Headings) -> bool:
        is_azures = headings.has_any("UsageDate", "BillingMonth", *_NAMES, *_OTHER_NAMES)
        return is_azures and headings.has_any("Cost", "CostUSD") and not headings.has_any("provider", "model")

    def prepare(self) -> None:
        self.need("UsageDate", "Date", "BillingMonth", advice=self.advice)
        self.need(
            "Meter", *_NAMES, *_OTHER_NAMES, advice=f"Without it LLMs cannot be told from the rest. {self.advice}"
        )
        self._cut = Cut(whole_month=not self.headings.has_any("UsageDate", "Date"))
        if "ForecastCost" in self.headings:
            self.tally.note("The file has a forecast. If it is of the accumulated view, it may hold running totals.")

    def read(self, fields: Fields) -> None:
        if "ForecastCost" in fields and not (optional_amount(fields, "Cost") or optional_amount(fields, "CostUSD")):
            return
        line = Line(day(fields, "UsageDate"), ALL_ACCOUNTS, "", None, rounded=False)
        names = [text(fields, column) for column in _NAMES]
        if found := azure.llm_line(*names):
            cost, currency = self._cost(fields)
            line = line._replace(
                item=found.name, amount=cost, kind=CREDIT if cost < 0 else found.kind, currency=currency
            )
        else:
            self.tally.leave_out(next(filter(None, names), "no service"))
        self.tally.add(azure.ID, line, self._cut)

    def finish(self) -> None:
        self.tally.fill_idle_days()

    def _cost(self, fields: Fields) -> tuple[Decimal, str]:
        dollars = optional_amount(fields, "CostUSD")
        if dollars or (dollars is not None and not optional_amount(fields, "Cost")):
            return dollars, USD
        stated = text(fields, "Currency")
        return amount(fields, "Cost"), self.currency(stated) if stated else self.currency_of_sign("")
