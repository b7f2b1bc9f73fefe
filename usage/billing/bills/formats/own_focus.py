"""Our own FOCUS export, as of another installation. All its rows are for LLMs, and name them as calls do."""

from usage import values
from usage.billing.bills.exports import ALL_ACCOUNTS, CREDIT, FIXED, USAGE, UTC_DAYS, Cut, Line
from usage.billing.bills.formats.base import Fields, Format, Headings, amount, text
from usage.days import day_of, midnight, utc_midnight, zone_name
from usage.errors import BadInput
from usage.files import Columns

_KINDS = {"purchase": FIXED, "credit": CREDIT}


class OwnFocus(Format):
    columns = Columns(
        times=("ChargePeriodStart",),
        amounts=("BilledCost",),
        texts=("ProviderName", "ChargeCategory", "ServiceName", "x_Model"),
        note_ignored=False,
    )

    @staticmethod
    def recognises(headings: Headings) -> bool:
        return all(name in headings for name in ("BilledCost", "x_Model", "x_UnpricedCalls"))

    def read(self, fields: Fields) -> None:
        start = values.required("ChargePeriodStart", values.moment, fields.get("ChargePeriodStart"))
        if start == utc_midnight(start.date()):
            day, cut = start.date(), UTC_DAYS
        elif start == midnight(day_of(start)):
            day, cut = day_of(start), Cut(zone_name())
        else:
            raise BadInput(f"is midnight neither in UTC nor in this ledger's zone, {zone_name()}", "ChargePeriodStart")
        provider = values.required("ProviderName", values.name, text(fields, "ProviderName"))
        kind = _KINDS.get(text(fields, "ChargeCategory").lower(), USAGE)
        name = text(fields, "x_Model" if kind == USAGE else "ServiceName")
        line = Line(day, ALL_ACCOUNTS, name, amount(fields, "BilledCost"), kind, rounded=False)
        if provider == "unknown":
            self.tally.leave_out("calls with no provider")
        elif kind == USAGE:
            self.tally.add(provider, line, cut)
        else:
            self.tally.add_loose(provider, line)
