from typing import Any

from django import forms
from django.contrib import admin, messages
from django.http import HttpRequest
from unfold.admin import ModelAdmin

from usage.admin.billing.invoices import MonthInput
from usage.admin.widgets.fields import AdminField, CheckedField
from usage.admin.widgets.history import HistoryAdmin
from usage.currencies import checked_rate, foreign_currency, rate_warnings
from usage.formatting import exact_money
from usage.models import Budget, ExchangeRate
from usage.period import Period, month_start, today
from usage.replies import plain


class RateForm(forms.ModelForm):
    currency = AdminField(foreign_currency, required=True, help_text="Such as EUR.")
    month = CheckedField(
        month_start, required=True, widget=MonthInput, help_text="Such as 2026-11. It holds until a later month's rate."
    )
    per_usd = AdminField(
        checked_rate,
        required=True,
        label="One US dollar buys",
        help_text="Such as 0.92 for euros, or 150 for yen. Closed statements keep the rate that they had.",
    )

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if self.instance.month:
            self.initial.update(month=f"{self.instance.month:%Y-%m}", per_usd=plain(self.instance.per_usd))
            # Moving a rate could leave a budget without one.
            self.fields["currency"].disabled = self.fields["month"].disabled = True
        else:
            self.initial.setdefault("month", Period.parse_month("thisMonth").name)


@admin.register(ExchangeRate)
class ExchangeRateAdmin(HistoryAdmin, ModelAdmin):
    form = RateForm
    fields = ["currency", "month", "per_usd"]
    list_display = ["currency", "from_month", "one_dollar"]
    search_fields = ["currency"]
    ordering = ["-month", "currency"]

    def save_model(self, request: HttpRequest, obj: ExchangeRate, form: Any, change: bool) -> None:
        super().save_model(request, obj, form, change)
        for warning in rate_warnings(obj):
            messages.warning(request, warning)

    def get_deleted_objects(self, objs: Any, request: HttpRequest) -> Any:
        """A budget protects the last rate by which it can be measured."""
        named, counts, lacking, _ = super().get_deleted_objects(objs, request)
        left = ExchangeRate.objects.filter(month__lte=today()).exclude(id__in=[rate.pk for rate in objs])
        lost = {rate.currency for rate in objs} - set(left.values_list("currency", flat=True))
        return named, counts, lacking, list(map(str, Budget.objects.filter(unit__in=map(str.lower, lost))[:20]))

    @admin.display(description="from", ordering="month")
    def from_month(self, rate: ExchangeRate) -> str:
        return f"{rate.month:%Y-%m}"

    @admin.display(description="one US dollar buys", ordering="per_usd")
    def one_dollar(self, rate: ExchangeRate) -> str:
        return exact_money(rate.per_usd, rate.currency)
