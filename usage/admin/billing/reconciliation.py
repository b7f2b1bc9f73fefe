"""Billed against tracked, and the upload of a provider's cost export."""

from django import forms
from django.contrib import messages
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect
from django.views.decorators.http import require_POST

from usage import values
from usage.admin.billing.reconciliation_tables import cause_table, fixed_table, row_table, unmapped_table
from usage.admin.widgets.fields import ReadingForm
from usage.admin.widgets.pages import page
from usage.admin.widgets.reporting import render_report
from usage.billing.bills.store import Upload, readings, remove_upload
from usage.billing.bills.uploading import upload_bills
from usage.billing.reconciliation.report import reconciliation_by
from usage.errors import BadInput
from usage.links import link
from usage.models import Invoice
from usage.period import Period
from usage.templatetags.page_words import page_words


class ExportForm(ReadingForm):
    file = forms.FileField(error_messages={"required": "Choose a file."})
    account = forms.CharField(max_length=values.MAX_NAME, required=False)
    provider = forms.CharField(max_length=values.MAX_NAME, required=False)
    currency = forms.CharField(max_length=3, required=False)
    field_order = ["file", "account", "provider", "currency"]


@page("reconciliation/", name="reconciliation", permission="usage.view_call")
def reconciliation_page(request: HttpRequest) -> HttpResponse:
    daily = readings()
    latest = Period(daily[0].first, daily[0].last) if daily else _latest_invoiced_month()
    chosen = [request.GET.get(name) for name in ("period", "from", "to")]
    period = latest if latest and not any(chosen) else Period.parse(*chosen)
    group_by = request.GET.get("groupBy") or ("day" if daily else "month")
    report = reconciliation_by(group_by, period)
    gaps = [row for row in report.rows if row.gap]
    only_gaps = bool(request.GET.get("gaps"))
    context = {
        "has_bills": latest is not None,
        "period": period,
        "by_month": group_by == "month",
        "report": report,
        "totals": report.totals,
        "compared": len(report.rows),
        "gaps": len(gaps),
        "only_gaps": only_gaps,
        "causes": cause_table(report.explanation, request.user.has_perm),
        "table": row_table(report, gaps if only_gaps else report.rows),
        "fixed": fixed_table(report.fixed_charges, request.user.has_perm),
        "unmapped": unmapped_table(report.unmapped, request.user.has_perm),
        "months_link": _days_link(period, groupBy="month"),
        "uploads": [(file, _days_link(file)) for file in daily if not file.synced],
        "form": ExportForm(),
    }
    return render_report(request, "usage/billing/reconciliation.html", "Reconciliation", context)


def _latest_invoiced_month() -> Period | None:
    invoice = Invoice.objects.order_by("month").last()
    return Period.month_of(invoice.month) if invoice else None


@page("reconciliation/upload/", name="reconciliation-upload", permission="usage.add_bill")
@require_POST
def upload_export(request: HttpRequest) -> HttpResponse:
    form = ExportForm(request.POST, request.FILES)
    try:
        if not form.is_valid():
            field, problems = next(iter(form.errors.items()))
            raise BadInput(str(problems[0]), "" if field == "file" else field)
        files = [(file.name or "", file) for file in request.FILES.getlist("file")]
        stored = upload_bills(files, form.cleaned_data)
    except BadInput as error:
        messages.error(request, page_words(error))
        return redirect("reconciliation")
    done = f"Stored the {' and '.join(stored.providers)} bill for {stored.period.first} to {stored.period.last}."
    messages.success(request, " ".join([done, *map(page_words, stored.notes)]))
    return redirect("reconciliation")


@page("reconciliation/remove/", name="reconciliation-remove", permission="usage.delete_bill")
@require_POST
def remove_export(request: HttpRequest) -> HttpResponse:
    remove_upload(values.required("importedAt", values.moment, request.POST.get("importedAt")))
    messages.success(request, "The export was removed. The tracked calls are unchanged.")
    return redirect("reconciliation")


def _days_link(days: Period | Upload, **query: str) -> str:
    return link("reconciliation", **query, **{"from": days.first, "to": days.last})
