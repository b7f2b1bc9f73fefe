from typing import Any

from django import forms
from django.contrib import admin, messages
from django.http import HttpRequest
from django.utils.html import format_html
from unfold.admin import ModelAdmin
from unfold.widgets import UnfoldAdminTextInputWidget

from usage.admin.widgets.fields import AdminField, CheckedField
from usage.admin.widgets.history import HistoryAdmin
from usage.admin.widgets.reporting import SPEND_PERMISSION
from usage.billing.bills.invoices import invoice_month, invoice_provider, invoice_warnings
from usage.currencies import currency_code
from usage.formatting import USD, exact_money
from usage.links import link
from usage.models import Invoice
from usage.period import Period
from usage.replies import plain
from usage.values import signed_money


class MonthInput(UnfoldAdminTextInputWidget):
    input_type = "month"


class InvoiceForm(forms.ModelForm):
    provider = AdminField(invoice_provider, required=True, help_text="As its calls name it, such as google or mistral.")
    month = CheckedField(invoice_month, required=True, widget=MonthInput, help_text="Such as 2026-11.")
    total_usd = AdminField(
        lambda text: signed_money(str(text).removeprefix("$")),
        required=True,
        label="Total",
        help_text="For the month's usage on all your accounts there, before tax. Write it as 1234.50.",
    )
    currency = AdminField(currency_code, help_text="Such as USD or EUR.")

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if self.instance.month:
            self.initial.update(month=f"{self.instance.month:%Y-%m}", total_usd=plain(self.instance.total))
        else:
            self.initial.setdefault("month", Period.parse_month("lastMonth").name)

    def clean(self) -> dict[str, Any] | None:
        """The field for the total has the name that it had when all were in dollars, and scripts still send that."""
        sent = self.cleaned_data
        if "total_usd" in sent and "currency" in sent:
            self.instance.set_total(sent["total_usd"], sent["currency"] or USD)
            sent.update(total_usd=self.instance.total_usd, currency=self.instance.currency)
        return super().clean()


@admin.register(Invoice)
class InvoiceAdmin(HistoryAdmin, ModelAdmin):
    form = InvoiceForm
    fields = ["provider", "month", "total_usd", "currency"]
    search_fields = ["provider"]
    ordering = ["-month", "provider"]

    def get_list_display(self, request: HttpRequest) -> list[str]:
        columns = ["provider", "for_month", "total"]
        if request.user.has_perm(SPEND_PERMISSION):
            columns.append("ledger")
        return columns

    @admin.display(description="month", ordering="month")
    def for_month(self, invoice: Invoice) -> str:
        return f"{invoice.month:%Y-%m}"

    @admin.display(ordering="total_usd")
    def total(self, invoice: Invoice) -> str:
        return exact_money(invoice.total, invoice.currency)

    def ledger(self, invoice: Invoice) -> str:
        page = link("reconciliation", groupBy="month", period=self.for_month(invoice))
        return format_html('<a class="ct-link" href="{}">Compare with the ledger</a>', page)

    def save_model(self, request: HttpRequest, obj: Invoice, form: Any, change: bool) -> None:
        super().save_model(request, obj, form, change)
        for warning in invoice_warnings(obj):
            messages.warning(request, warning)
