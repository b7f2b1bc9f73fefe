"""The cost export of Anthropic's console."""

from usage.billing.bills.exports import ANTHROPIC, Line
from usage.billing.bills.formats.base import NOT_THE_COST, Fields, Format, Headings, amount, day, text
from usage.files import Columns


class AnthropicConsole(Format):
    columns = Columns(
        times=("usage_date_utc",), amounts=("cost_usd",), texts=("model", "workspace", "cost_type"), note_ignored=False
    )

    @staticmethod
    def recognises(headings: Headings) -> bool:
        return "usage_date_utc" in headings

    def prepare(self) -> None:
        self.need("cost_usd", advice=NOT_THE_COST)

    def read(self, fields: Fields) -> None:
        """The export does not name the organisation, so a workspace is the nearest thing to an account."""
        kind = text(fields, "cost_type")
        line = Line(
            day=day(fields, "usage_date_utc"),
            account=text(fields, "workspace") or "Default",
            item=text(fields, "model") or ("" if kind == "token" else kind),
            amount=amount(fields, "cost_usd"),
        )
        self.tally.add(ANTHROPIC, line)

    def finish(self) -> None:
        self.tally.fill_idle_days(across_months=True)
