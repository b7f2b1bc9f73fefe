"""AWS Cost Explorer's download: a column for each service or usage type, and a row for each day or month.

Its labels follow the console's language, so only their places are relied on.
"""

from contextlib import suppress
from datetime import date

from usage.billing.bills.clouds import aws
from usage.billing.bills.exports import ALL_ACCOUNTS, CREDIT, Cut, Line
from usage.billing.bills.formats.base import Fields, Format, Headings, amount, day
from usage.errors import BadInput
from usage.files import Columns
from usage.formatting import USD
from usage.period import ONE_DAY


class AwsConsole(Format):
    columns = Columns()
    advice = "In Cost Explorer, group by Service or Usage type."

    @staticmethod
    def recognises(headings: Headings) -> bool:
        return list(headings.signs.values()).count("$") > 1 and len(headings.cells) > len(headings.signs)

    def prepare(self) -> None:
        costs = [cell for cell, sign in self.headings.signs.items() if sign == "$"]
        self._lines = {cell: aws.console_line(self.headings.bare[cell]) for cell in costs}
        if self._lines[costs[-1]] is None:
            # The total.
            del self._lines[costs[-1]]
        dates = next(cell for cell in self.headings.cells if cell not in self.headings.signs)
        mapped = {dates: "day", **{cell: cell for cell in self._lines}}
        self.columns = Columns(times=("day",), amounts=tuple(self._lines), mapped=mapped, note_ignored=False)
        self._cut = Cut(whole_month=self._is_monthly())
        self._currency = self.currency(USD)

    def read(self, fields: Fields) -> None:
        if not _is_dated(fields):
            return
        idle = Line(day(fields, "day"), ALL_ACCOUNTS, "", None, currency=self._currency, rounded=False)
        self.tally.add(aws.ID, idle, self._cut)
        for cell, found in self._lines.items():
            if cell in fields and found:
                cost = amount(fields, cell)
                line = idle._replace(item=found.name, amount=cost, kind=CREDIT if cost < 0 else found.kind)
                self.tally.add(aws.ID, line, self._cut)
            elif cell in fields:
                self.tally.leave_out(self.headings.bare[cell])

    def _is_monthly(self) -> bool:
        """A month's row is dated as its first day is. A range that begins within a month begins its first row there."""
        first, *later = self._days() or [date.min + ONE_DAY]
        if any(each.day != 1 for each in later) or later == [first + ONE_DAY] or not (later or first.day == 1):
            return False
        if first.day != 1:
            raise BadInput(f"The file is by month, and begins on {first}. Export whole months, or choose Daily.")
        self.tally.note("The file's rows were taken for whole months, since each is dated the 1st.")
        return True

    def _days(self) -> list[date]:
        days = set()
        for row in self.file.rows(self.columns):
            # A bad row is reported when it is read.
            with suppress(BadInput):
                days.add(day(row.checked(), "day"))
        return sorted(days)


def _is_dated(fields: Fields) -> bool:
    """The row of totals has words where the others have a date."""
    return any(map(str.isdigit, str(fields.get("day", "0"))))
