"""The cost export of OpenAI's console, which lists its idle days too."""

from usage import values
from usage.billing.bills.exports import FIXED, OPENAI, USAGE, Line
from usage.billing.bills.formats.base import NOT_THE_COST, Fields, Format, Headings, amount, optional_amount, text
from usage.billing.bills.model_names import is_openai_capacity
from usage.errors import BadInput, shown
from usage.files import Columns
from usage.period import ONE_DAY


class OpenAIConsole(Format):
    columns = Columns(
        times=("start_time_iso", "end_time_iso"),
        amounts=("amount_value",),
        texts=("line_item", "amount_currency", "organization_id"),
        aliases={"start_time": "start_time_iso", "end_time": "end_time_iso"},
        note_ignored=False,
    )

    @staticmethod
    def recognises(headings: Headings) -> bool:
        return headings.has_any("start_time_iso", "start_time")

    def prepare(self) -> None:
        self.need("amount_value", advice=NOT_THE_COST)

    def read(self, fields: Fields) -> None:
        start = values.required("start_time_iso", values.moment, fields.get("start_time_iso"))
        end = values.optional("end_time_iso", values.moment, fields.get("end_time_iso"))
        if end and end - start > ONE_DAY:
            raise BadInput("is more than a day after the start; export the cost by day", "end_time_iso")
        if (currency := text(fields, "amount_currency")).lower() not in ("", "usd"):
            raise BadInput(f"must be usd, not {shown(currency)}", "amount_currency")
        item = text(fields, "line_item")
        cost = amount(fields, "amount_value") if item else optional_amount(fields, "amount_value")
        kind = FIXED if is_openai_capacity(item) else USAGE
        self.tally.add(OPENAI, Line(start.date(), text(fields, "organization_id"), item, cost, kind))
