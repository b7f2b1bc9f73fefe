from typing import Any

from django import forms
from django.contrib import admin, messages
from django.http import HttpRequest

from usage import values
from usage.admin.billing.invoices import MonthInput
from usage.admin.widgets.fields import AdminField, CheckedField
from usage.admin.widgets.history import HistoryAdmin
from usage.admin.widgets.pages import TenantPickerAdmin
from usage.billing.bills.invoices import invoice_provider
from usage.billing.fixed_charges import as_sent, charge_name, charge_warnings, twin_of
from usage.currencies import currency_code
from usage.formatting import USD, exact_money
from usage.models import FixedCharge
from usage.period import Period, month_start
from usage.replies import plain


class FixedChargeForm(forms.ModelForm):
    name = AdminField(charge_name, required=True, help_text="As statements will show it, such as Seats.")
    provider = AdminField(invoice_provider, required=True, help_text="As its calls name it, such as azure.")
    amount = AdminField(
        values.signed_money, required=True, help_text="For each month, such as 1234.50. A credit is negative."
    )
    currency = AdminField(currency_code, required=True, initial=USD, help_text="Such as USD or EUR.")
    from_month = CheckedField(month_start, required=True, label="From", widget=MonthInput, help_text="Such as 2026-11.")
    to_month = CheckedField(month_start, label="To", widget=MonthInput, help_text="Its last month. Empty: no end.")

    class Meta:
        help_texts = {"tenant": "Empty: it is split by each tenant's share of the provider's list cost in the month."}

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if self.instance.pk:
            sent = as_sent(self.instance)
            self.initial.update(
                amount=plain(self.instance.amount), from_month=sent["fromMonth"], to_month=sent["toMonth"]
            )
        else:
            self.initial.setdefault("from_month", Period.parse_month("thisMonth").name)

    def clean(self) -> dict[str, Any] | None:
        if not self.errors and twin_of(FixedCharge(pk=self.instance.pk, **self.cleaned_data)):
            raise forms.ValidationError("This very charge has been entered already.")
        return super().clean()


@admin.register(FixedCharge)
class FixedChargeAdmin(HistoryAdmin, TenantPickerAdmin):
    form = FixedChargeForm
    fields = ["name", "provider", "amount", "currency", "from_month", "to_month", "tenant"]
    list_display = ["name", "provider", "each_month", "months", "charged_to"]
    list_select_related = ["tenant"]
    search_fields = ["name", "provider", "tenant__slug"]
    search_help_text = "Name, provider or tenant"
    ordering = ["-from_month", "name"]

    @admin.display(ordering="amount")
    def each_month(self, charge: FixedCharge) -> str:
        return exact_money(charge.amount, charge.currency)

    @admin.display(ordering="from_month")
    def months(self, charge: FixedCharge) -> str:
        if charge.to_month is None:
            return f"from {charge.from_month:%Y-%m}"
        return " to ".join(f"{month:%Y-%m}" for month in sorted({charge.from_month, charge.to_month}))

    @admin.display(ordering="tenant__slug")
    def charged_to(self, charge: FixedCharge) -> str:
        return charge.tenant.slug if charge.tenant else "split by use"

    def save_model(self, request: HttpRequest, obj: FixedCharge, form: Any, change: bool) -> None:
        super().save_model(request, obj, form, change)
        for warning in charge_warnings(obj):
            messages.warning(request, warning)
