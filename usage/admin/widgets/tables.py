"""Tables that a page shows, and that download as CSV with every digit."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple

from django.http import HttpRequest, HttpResponse

from usage.errors import BadInput, shown
from usage.formatting import UNKNOWN, dollars, grouped, percent
from usage.spreadsheet import csv_response


def _text(value: object) -> str:
    if isinstance(value, datetime):
        return f"{value:%Y-%m-%d %H:%M:%S}"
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
    return Column(f"{title} (UTC)", style="ct-time")


class Cell(NamedTuple):
    """A value with a link or a remark. Any other value can stand in a row by itself."""

    value: Any
    url: str = ""
    remark: str = ""


@dataclass(frozen=True)
class Table:
    """Include usage/widgets/table.html with one as `table`."""

    name: str
    title: str
    columns: Sequence[Column]
    rows: Sequence[Sequence[Any]]
    empty: str = "Nothing in this period. Choose a longer one."
    limit: int | None = None
    """The most rows to show. The download has them all."""
    more: str = ""
    """Where to see the rest."""
    footer: Sequence[Any] = ()
    grouped_by: int = 0
    """So many leading cells are left empty where they repeat the row above. The download has them all."""

    @property
    def shown_rows(self) -> list[list[dict[str, str]]]:
        shown = [list(self._shown(row)) for row in self.rows[: self.limit]]
        leading = self.grouped_by
        for cells, row, above in zip(shown[1:], self.rows[1:], self.rows, strict=False):
            if row[:leading] == above[:leading]:
                cells[:leading] = [{"text": "", "style": "ct-repeat"}] * leading
        return shown

    @property
    def shown_footer(self) -> list[dict[str, str]]:
        return list(self._shown(self.footer, blanks=True))

    @property
    def hidden_rows(self) -> int:
        return len(self.rows) - len(self.rows[: self.limit])

    def as_csv(self) -> HttpResponse:
        rows = ([cell.value for cell in _cells(row)] for row in self.rows)
        return csv_response(f"{self.name}.csv", [column.title for column in self.columns], rows)

    def _shown(self, row: Sequence[Any], blanks: bool = False) -> Iterator[dict[str, str]]:
        for column, cell in zip(self.columns, _cells(row), strict=False):
            text = "" if cell.value is None and (blanks or cell.remark) else column.format(cell.value)
            yield {"text": text, "url": cell.url, "remark": cell.remark, "style": column.style}


def _cells(row: Sequence[Any]) -> Iterator[Cell]:
    return (value if isinstance(value, Cell) else Cell(value) for value in row)


def download(request: HttpRequest, context: Iterable[object]) -> HttpResponse | None:
    """The CSV of the table that the request asks for, if it asks for one."""
    if not (name := request.GET.get("download")):
        return None
    for table in context:
        if isinstance(table, Table) and table.name == name:
            return table.as_csv()
    raise BadInput(f"This page has no table {shown(name)}.")
