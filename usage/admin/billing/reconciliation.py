"""Billed against tracked, and the upload of a provider's cost export."""

from collections.abc import Sequence

from django import forms
from django.contrib import messages
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect
from django.views.decorators.http import require_POST

from usage import values
from usage.admin.widgets import tables
from usage.admin.widgets.pages import page
from usage.admin.widgets.reporting import render_report
from usage.admin.widgets.tables import Cell, Column, Table
from usage.billing.exports import read_export
from usage.billing.reconciliation import ModelDay, Reconciliation, reconciliation, remarks
from usage.billing.store import Upload, remove_upload, store_export, uploads
from usage.errors import BadInput
from usage.files import ReadOptions, open_file
from usage.files.options import COMMA, DAY_FIRST, MONTH_FIRST, POINT
from usage.formatting import signed_dollars
from usage.links import link
from usage.period import Period

ROWS_SHOWN = 500
_FROM_THE_FILE = ("", "As the file shows")


class ExportForm(forms.Form):
    file = forms.FileField(error_messages={"required": "Choose a file."})
    account = forms.CharField(max_length=values.MAX_NAME, required=False)
    date_order = forms.ChoiceField(
        choices=[_FROM_THE_FILE, (DAY_FIRST, "Day first"), (MONTH_FIRST, "Month first")], required=False
    )
    decimal = forms.ChoiceField(choices=[_FROM_THE_FILE, (POINT, "Point"), (COMMA, "Comma")], required=False)
    encoding = forms.CharField(max_length=40, required=False)
    sheet = forms.CharField(max_length=values.MAX_NAME, required=False)


@page("reconciliation/", name="reconciliation", permission="usage.view_call")
def reconciliation_page(request: HttpRequest) -> HttpResponse:
    files = uploads()
    chosen = [request.GET.get(name) for name in ("period", "from", "to")]
    period = Period(files[0].first, files[0].last) if files and not any(chosen) else Period.parse(*chosen)
    report = reconciliation(period)
    gaps = [row for row in report.rows if row.gap]
    only_gaps = bool(request.GET.get("gaps"))
    context = {
        "period": period,
        "totals": report.totals,
        "difference": signed_dollars(report.totals.difference_usd),
        "compared": len(report.rows),
        "gaps": len(gaps),
        "only_gaps": only_gaps,
        "table": _table(report, gaps if only_gaps else report.rows),
        "uploads": [(file, _days_link(file)) for file in files],
        "form": ExportForm(),
    }
    return render_report(request, "usage/billing/reconciliation.html", "Reconciliation", context)


@page("reconciliation/upload/", name="reconciliation-upload", permission="usage.add_bill")
@require_POST
def upload_export(request: HttpRequest) -> HttpResponse:
    form = ExportForm(request.POST, request.FILES)
    try:
        if not form.is_valid():
            field, problems = next(iter(form.errors.items()))
            raise BadInput(str(problems[0]), "" if field == "file" else field)
        given = form.cleaned_data
        with open_file(given["file"], ReadOptions.of_command(given)) as file:
            export = read_export(file, given["account"])
    except BadInput as error:
        messages.error(request, str(error))
        return redirect("reconciliation")
    replaced = store_export(export, given["file"].name)
    first, last = export.period.days
    done = f"Stored the {export.provider} bill for {first} to {last}."
    if replaced:
        done += f" Days on which it replaced an earlier export: {replaced:,}."
    messages.success(request, " ".join([done, *file.notes]))
    return redirect("reconciliation")


@page("reconciliation/remove/", name="reconciliation-remove", permission="usage.delete_bill")
@require_POST
def remove_export(request: HttpRequest) -> HttpResponse:
    remove_upload(values.required("importedAt", values.moment, request.POST.get("importedAt")))
    messages.success(request, "The export was removed. The tracked calls are unchanged.")
    return redirect("reconciliation")


def _days_link(file: Upload) -> str:
    return link("reconciliation", **{"from": file.first, "to": file.last})


def _table(report: Reconciliation, rows: Sequence[ModelDay]) -> Table:
    columns = [
        Column("Day", style="ct-time"),
        Column("Provider"),
        Column("Model"),
        tables.money("Billed"),
        tables.money("Tracked"),
        Column("Difference", signed_dollars, "ct-number"),
        Column("Remarks", str, "ct-warn"),
    ]
    cells = [
        [
            *(row.day, row.provider, row.model or "(all models)", row.billed_usd),
            Cell(row.tracked_usd, _calls_link(row) if row.tracked_usd or row.unpriced_calls else ""),
            *(row.difference_usd, remarks(row)),
        ]
        for row in rows
    ]
    empty = "No gaps on these days." if report.rows else "No export has a charge on these days. Choose others."
    return Table("reconciliation", "By day and model", columns, cells, empty=empty, limit=ROWS_SHOWN)


def _calls_link(row: ModelDay) -> str:
    """Calls spell one model in several ways, so this lists all of the provider's day."""
    return link("admin:usage_call_changelist", provider=row.provider, **{"from": row.day, "to": row.day})
