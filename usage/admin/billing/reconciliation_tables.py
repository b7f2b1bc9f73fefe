from collections.abc import Callable, Sequence
from urllib.parse import urlencode

from usage.admin.widgets import tables
from usage.admin.widgets.tables import Cell, Column, Table
from usage.billing.reconciliation.explanation import Cause, GapExplanation
from usage.billing.reconciliation.fixed import BilledCharge
from usage.billing.reconciliation.report import (
    ModelDay,
    ModelMonth,
    MonthlyReconciliation,
    Reconciliation,
    UnmappedLine,
    model_in_words,
    remarks,
)
from usage.formatting import dollars, signed_dollars
from usage.links import link
from usage.period import Period

ROWS_SHOWN = 500
CAUSES_SHOWN = 12


def cause_table(explanation: GapExplanation, has_permission: Callable[[str], bool]) -> Table:
    columns = [
        Column("Amount", signed_dollars, "ct-number"),
        Column("What we found", style="ct-why"),
        Column("What to do", style="ct-why"),
    ]
    rows = [
        [cause.amount_usd, cause.finding, Cell(cause.advice, _remedy_link(cause, has_permission))]
        for cause in explanation.causes
    ]
    explained, unexplained = signed_dollars(explanation.explained_usd), signed_dollars(explanation.unexplained_usd)
    return Table("causes", f"Accounted for: {explained}. Unexplained: {unexplained}", columns, rows, limit=CAUSES_SHOWN)


def _remedy_link(cause: Cause, has_permission: Callable[[str], bool]) -> str:
    if cause.kind in ("unpriced", "approximate"):
        return link("unpriced")
    if cause.kind == "steadyRatio" and has_permission("usage.add_discount"):
        return link("admin:usage_discount_add", provider=cause.provider, model=cause.model)
    return cause.link or ""


def fixed_table(charges: Sequence[BilledCharge], has_permission: Callable[[str], bool]) -> Table:
    columns = [Column("Month", style="ct-time"), Column("Provider"), Column("Name")]
    columns += [tables.money("Billed"), tables.money("Entered"), Column("On no statement")]
    rows = []
    for charge in charges:
        rest: object = dollars(charge.to_enter_usd) if charge.to_enter_usd else "Nothing"
        if charge.to_enter_usd and has_permission("usage.add_fixedcharge"):
            fields = {"name": charge.name, "provider": charge.provider, "amount": charge.to_enter_usd}
            fields |= {"from_month": charge.month, "to_month": charge.month}
            form = f"{link('admin:usage_fixedcharge_add')}?{urlencode(fields)}"
            rest = Cell(f"Enter {rest} as a fixed charge", form)
        rows.append([charge.month, charge.provider, charge.name, charge.billed_usd, charge.entered_usd, rest])
    return Table("fixed", "Fixed capacity and credits, which Billed leaves out", columns, rows, limit=ROWS_SHOWN)


def unmapped_table(lines: Sequence[UnmappedLine], has_permission: Callable[[str], bool]) -> Table:
    rows = []
    for each in lines:
        form = link("add-alias", provider=each.provider, model=each.line, of="bill")
        may_map = has_permission("usage.change_llmmodel")
        rows.append(
            [each.provider, each.in_words, Cell("Map it to a model", form) if may_map else "Ask an administrator"]
        )
    columns = [Column("Provider"), Column("Line", style="ct-why"), Column("If it is all for one model")]
    return Table("unmapped", "Lines that name no one model", columns, rows, limit=CAUSES_SHOWN)


def row_table(report: Reconciliation | MonthlyReconciliation, rows: Sequence[ModelDay | ModelMonth]) -> Table:
    unit = "Month" if isinstance(report, MonthlyReconciliation) else "Day"
    columns = [
        Column(unit, style="ct-time"),
        Column("Provider"),
        Column("Model"),
        tables.money("Billed"),
        tables.money("Tracked"),
        Column("Difference", signed_dollars, "ct-number"),
        Column("Remarks", str, "ct-warn"),
    ]
    empty = "No gaps on these days." if report.rows else "No bill has a charge on these days. Choose others."
    title = f"By {unit.lower()} and model"
    return Table("reconciliation", title, columns, list(map(_cells, rows)), empty=empty, limit=ROWS_SHOWN)


def _cells(row: ModelDay | ModelMonth) -> list[object]:
    if isinstance(row, ModelMonth):
        when, days = row.month, Period.parse_month(row.month)
    else:
        when, days = str(row.day), Period(row.day, row.last_day or row.day)
    tracked = Cell(row.tracked_usd)
    if row.tracked_usd or row.unpriced_calls:
        # Calls spell one model in several ways, so this lists all of the provider's.
        dates = {"from": days.first, "to": days.last}
        tracked = Cell(row.tracked_usd, link("admin:usage_call_changelist", provider=row.provider, **dates))
    return [when, row.provider, model_in_words(row), row.billed_usd, tracked, row.difference_usd, remarks(row)]
