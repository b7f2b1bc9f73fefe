"""Discounts. A change to one offers the repricing preview, as a change to a price does."""

from typing import Any

from django import forms
from django.contrib import admin, messages
from django.db.models import QuerySet
from django.http import HttpRequest
from django.utils import timezone
from unfold.widgets import UnfoldAdminTextInputWidget

from usage import values
from usage.admin.prices.price_forms import END_HELP, MomentInput
from usage.admin.prices.price_notices import editing_as
from usage.admin.widgets.fields import AdminField, CheckedField
from usage.admin.widgets.history import HistoryAdmin
from usage.admin.widgets.pages import TenantPickerAdmin
from usage.metering.matching import plain_name
from usage.models import Discount
from usage.prices.descriptions import start_in_words
from usage.prices.discounts import discount_percent, discount_warnings, stored_provider
from usage.prices.rows import model_name
from usage.prices.sheets import ENDED, IN_FORCE, SCHEDULED
from usage.replies import plain


class AdminMomentInput(MomentInput, UnfoldAdminTextInputWidget):
    pass


class DiscountForm(forms.ModelForm):
    percent = AdminField(
        discount_percent,
        required=True,
        help_text="15 takes 15% off the price book. A negative one is a surcharge. "
        "A call gets only the narrowest discount in force: tenant before model before provider.",
    )
    provider = AdminField(values.name, help_text="Such as openai. Empty: any.")
    model = AdminField(model_name, help_text="It covers its dated names and aliases too. Empty: any.")
    effective_from = CheckedField(values.moment, label="From", widget=AdminMomentInput, help_text="UTC. Empty: always.")
    effective_to = CheckedField(values.moment, label="Until", widget=AdminMomentInput, help_text=END_HELP)

    class Meta:
        help_texts = {"tenant": "Empty: everyone."}

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if self.instance.percent is not None:
            self.initial["percent"] = plain(self.instance.percent)

    def clean_provider(self) -> str:
        return stored_provider(self.cleaned_data["provider"])

    def clean_model(self) -> str:
        return plain_name(self.cleaned_data["model"] or "")


@admin.register(Discount)
class DiscountAdmin(HistoryAdmin, TenantPickerAdmin):
    form = DiscountForm
    fields = ["percent", "provider", "model", "tenant", "effective_from", "effective_to"]
    list_display = ["__str__", "start", "end", "state"]
    list_select_related = ["tenant"]
    search_fields = ["provider", "model", "tenant__slug"]
    search_help_text = "Provider, model or tenant"
    ordering = ["-id"]

    @admin.display(description="from", ordering="effective_from")
    def start(self, discount: Discount) -> str:
        return start_in_words(discount.effective_from)

    @admin.display(description="until", ordering="effective_to")
    def end(self, discount: Discount) -> str:
        return start_in_words(discount.effective_to) if discount.effective_to else "no end"

    def state(self, discount: Discount) -> str:
        now = timezone.now()
        if discount.effective_from and now < discount.effective_from:
            return SCHEDULED
        return IN_FORCE if discount.as_row().applies_at(now) else ENDED

    def save_model(self, request: HttpRequest, obj: Discount, form: forms.ModelForm, change: bool) -> None:
        with editing_as(request):
            super().save_model(request, obj, form, change)
        for warning in discount_warnings(obj):
            messages.warning(request, warning)

    def delete_model(self, request: HttpRequest, obj: Discount) -> None:
        with editing_as(request) as edit:
            edit.remove([obj])

    def delete_queryset(self, request: HttpRequest, queryset: QuerySet[Discount]) -> None:
        with editing_as(request) as edit:
            edit.remove(queryset)
