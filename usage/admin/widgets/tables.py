"""Tables that a page shows, and that download as CSV with every digit."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from datetime import date, datetime
from itertools import chain, islice
from typing import Any, NamedTuple

from django.http import HttpRequest, HttpResponse

from usage.days import local, with_zone
from usage.errors import BadInput, shown
from usage.formatting import UNKNOWN, dollars, grouped, percent
from usage.period import Period, today
from usage.reports.downloads import csv_response, csv_stream

UNPRICED_CALLS = "Unpriced calls"
# A name in a column of these styles is cut short where the table would not fit. A date, of ten characters, is not.
_NAME_STYLES = ("", "ct-name", "ct-id")
_SHORT_NAME = 10


def _text(value: object) -> str:
    if isinstance(value, datetime):
        return f"{local(value):%Y-%m-%d %H:%M:%S}"
    return UNKNOWN if value is None or value == "" else str(value)


class Column(NamedTuple):
    title: str
    format: Callable[[Any], str] = _text
    style: str = ""


def count(title: str) -> Column:
    return Column(title, grouped, "ct-number")


def money(title: str) -> Column:
    return Column(title, dollars, "ct-number")


def share(title: str) -> Column:
    return Column(title, percent, "ct-number")


def moment(title: str) -> Column:
    return Column(with_zone(title), style="ct-time")


def minor(column: Column) -> Column:
    """Hide the column in a narrow window, so that the cost stays in sight."""
    return column._replace(style=f"{column.style} ct-minor")


class Cell(NamedTuple):
    value: Any
    url: str = ""
    remark: str = ""
    unpriced_calls: int | None = None
    """For a total of costs, the number of unpriced calls that it leaves out."""


@dataclass(frozen=True)
class Table:
    """Render it by including usage/widgets/table.html with `table`."""

    name: str
    title: str
    columns: Sequence[Column]
    rows: Sequence[Sequence[Any]]
    empty: str = "Nothing in this period. Choose a longer one."
    limit: int | None = None
    """The most rows to show. The download has them all."""
    more: str = ""
    """The URL of the full list."""
    footer: Sequence[Any] = ()
    grouped_by: int = 0
    """The number of leading cells that are left blank where they repeat the row above. The CSV keeps them."""
    # A subclass's own fields keep their places among the arguments.
    _: KW_ONLY
    stacks: bool = False
    """Whether a narrow window shows each row as a block, so that no column is out of sight."""
    warning: str = ""
    """A note on why some rows may be missing."""

    @property
    def shown_rows(self) -> list[list[dict[str, Any]]]:
        shown = [list(self._shown(row)) for row in self.rows[: self.limit]]
        leading = self.grouped_by
        for cells, row, above in zip(shown[1:], self.rows[1:], self.rows, strict=False):
            if row[:leading] == above[:leading]:
                cells[:leading] = [{"text": "", "style": "ct-repeat"}] * leading
        return shown

    @property
    def shown_footer(self) -> list[dict[str, Any]]:
        return list(self._shown(self.footer, blanks=True))

    @property
    def hidden_rows(self) -> int:
        return len(self.rows) - len(self.rows[: self.limit])

    def as_csv(self, period: Period | None = None) -> HttpResponse:
        """The period is in the file's name, and in each row that has no date of its own."""
        if period is None:
            header, *rows = self.csv_lines(with_unpriced=any(map(_unpriced_calls, self.rows)))
            return csv_response(f"{self.name}.csv", header, rows)
        header, *rows = self.csv_lines()
        if not any(isinstance(value, date) for row in rows[:1] for value in row):
            header, rows = [*header, "From", "To"], [[*row, *period.days] for row in rows]
        return csv_response(f"{self.name}_{period.first}_{period.last}.csv", header, rows)

    def csv_lines(self, with_unpriced: bool = True) -> list[list[Any]]:
        lines: list[list[Any]] = [
            [str(column.title) for column in self.columns],
            *([_in_csv(cell.value) for cell in _cells(row)] for row in self.rows),
        ]
        counts = [_unpriced_calls(row) for row in self.rows]
        if with_unpriced and counts and None not in counts and UNPRICED_CALLS not in lines[0]:
            for line, value in zip(lines, [UNPRICED_CALLS, *counts], strict=True):
                line.append(value)
        return lines

    def _shown(self, row: Sequence[Any], blanks: bool = False) -> Iterator[dict[str, Any]]:
        for column, cell in zip(self.columns, _cells(row), strict=False):
            text = "" if cell.value is None and (blanks or cell.remark) else column.format(cell.value)
            gives_way = len(text) > _SHORT_NAME and isinstance(cell.value, str) and column.style in _NAME_STYLES
            shown_cell = {"text": text, "url": cell.url, "remark": cell.remark, "gives_way": gives_way}
            yield shown_cell | {"style": column.style, "title": column.title}


def _cells(row: Sequence[Any]) -> Iterator[Cell]:
    return (value if isinstance(value, Cell) else Cell(value) for value in row)


def _in_csv(value: object) -> object:
    return local(value) if isinstance(value, datetime) else value


def _unpriced_calls(row: Sequence[Any]) -> int | None:
    return next((cell.unpriced_calls for cell in _cells(row) if cell.unpriced_calls is not None), None)


def download_pages(pages: Iterator[Table], first: date | None, last: date | None) -> Any:
    """One CSV of a list that may not fit in memory. `pages` must yield at least one table."""
    head = list(islice(pages, 2))
    name = f"{head[0].name}_{first or 'start'}_{last or today()}.csv"
    header, *rows = head[0].csv_lines()
    if len(head) == 1:
        return csv_response(name, header, rows)
    return csv_stream(name, header, chain.from_iterable(page.csv_lines()[1:] for page in chain(head, pages)))


def download(request: HttpRequest, context: Iterable[object]) -> HttpResponse | None:
    if not (name := request.GET.get("download")):
        return None
    for table in context:
        if isinstance(table, Table) and table.name == name:
            selection = getattr(request, "selection", None)
            return table.as_csv(selection and selection.period)
    raise BadInput(f"This page has no table {shown(name)}.")
