"""The columns that every breakdown of spend has."""

from decimal import Decimal
from functools import partial
from typing import Any, Protocol

from usage.admin.widgets import tables
from usage.admin.widgets.tables import Cell, Column
from usage.formatting import USD, in_currency
from usage.reports.totals import Figures

FIGURE_COLUMNS = [
    tables.count("Calls"),
    tables.minor(tables.count("Tokens")),
    tables.money("Cost"),
    tables.minor(tables.share("Share")),
]


def figure_columns(currency: str) -> list[Column]:
    cost = Column(f"Cost ({currency})", partial(in_currency, currency=currency), "ct-number")
    return [cost if column.title == "Cost" and currency != USD else column for column in FIGURE_COLUMNS]


class Costed(Protocol):
    calls: Any
    unpriced_calls: Any
    cost_usd: Any


def figure_cells(figures: Figures, whole: Decimal) -> list[Any]:
    """Figures that were converted to a currency are shown in that, and `whole` is in it too."""
    cost = total_cost_cell(figures)
    if cost.value is not None:
        cost = cost._replace(value=figures.amount)
    return [figures.calls, figures.total_tokens, cost, share_of(figures, whole)]


def total_cost_cell(figures: Costed) -> Cell:
    """A total's cost, with the number of unpriced calls. If all are unpriced, the cost is unknown and not zero."""
    unpriced = figures.unpriced_calls
    if not unpriced:
        return Cell(figures.cost_usd, unpriced_calls=0)
    if unpriced == figures.calls:
        return Cell(None, remark="Unpriced", unpriced_calls=unpriced)
    return Cell(figures.cost_usd, remark=f"+ {unpriced:,} unpriced", unpriced_calls=unpriced)


def share_of(figures: Figures, whole: Decimal) -> Decimal | None:
    return round(figures.amount / whole, 6) if whole and figures.unpriced_calls < figures.calls else None
