"""The list of all prices. They are usually reached from a model's own page, in `llm_models`."""

from collections.abc import Callable
from typing import Any

from django.contrib import admin
from django.core.exceptions import PermissionDenied
from django.db.models import Exists, F, OuterRef, QuerySet
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.utils.html import format_html
from unfold.admin import ModelAdmin

from usage.admin.prices.price_history import history_page
from usage.admin.prices.price_notices import editing_as
from usage.admin.prices.price_page import change_price, new_price
from usage.admin.widgets.pages import showing_bad_input, viewed_row
from usage.formatting import exact_dollars
from usage.links import link
from usage.models import Price, UsedModel
from usage.models.prices import RATE_COLUMNS
from usage.prices.descriptions import PLAIN_UNITS, dates_in_words, rate_label, rates_in_words, start_in_words
from usage.prices.sheets import Place


def _rate_column(unit: str) -> Callable[[Price], str]:
    def column(price: Price) -> str:
        return exact_dollars(price.rates.get(unit))

    column.__name__ = unit
    return admin.display(description=rate_label(unit), ordering=RATE_COLUMNS[unit])(column)


@admin.register(Price)
class PriceAdmin(ModelAdmin):
    list_display = ["model", "source", "start", "calls", *map(_rate_column, PLAIN_UNITS)]
    list_filter = ["from_catalogue", ("tenant", admin.RelatedOnlyFieldListFilter), "service_tier"]
    list_select_related = ["model", "tenant"]
    list_before_template = "usage/prices/price_links.html"
    list_per_page = 50
    search_fields = ["model__name", "model__provider", "tenant__slug"]
    search_help_text = "Model, provider or tenant"
    actions = None

    def get_ordering(self, request: HttpRequest) -> list[Any]:
        in_use = Exists(UsedModel.objects.filter(model=OuterRef("model")))
        newest = F("effective_from").desc(nulls_last=True)
        return ["from_catalogue", in_use.desc(), "model__provider", "model__name", newest, "id"]

    @admin.display(ordering="tenant__slug")
    def source(self, price: Price) -> str:
        return "Catalogue" if price.from_catalogue else f"Yours, for {price.tenant}" if price.tenant else "Yours"

    @admin.display(description="From", ordering="effective_from")
    def start(self, price: Price) -> str:
        start, end = start_in_words(price.effective_from), dates_in_words(None, price.effective_to)
        return format_html('<span class="whitespace-nowrap">{}</span> {}', start, end)

    @admin.display(description="For calls", ordering="service_tier")
    def calls(self, price: Price) -> str:
        return str(price.variant) if price.rates else f"{price.variant} (withdrawn)"

    def add_view(self, request: HttpRequest, *arguments: Any, **options: Any) -> HttpResponse:
        if not self.has_add_permission(request):
            raise PermissionDenied
        return showing_bad_input(new_price)(request)

    def change_view(self, request: HttpRequest, object_id: str, *arguments: Any, **options: Any) -> HttpResponse:
        price = viewed_row(self, request, object_id)
        if self.has_add_permission(request) if price.from_catalogue else self.has_change_permission(request):
            return change_price(request, price)
        if request.method == "POST":
            raise PermissionDenied
        return HttpResponseRedirect(link("admin:usage_llmmodel_change", price.model_id))

    def history_view(self, request: HttpRequest, object_id: str, extra_context: Any = None) -> HttpResponse:
        return showing_bad_input(history_page)(request, model=viewed_row(self, request, object_id).model)

    def has_delete_permission(self, request: HttpRequest, obj: Price | None = None) -> bool:
        return not (obj and obj.from_catalogue) and super().has_delete_permission(request, obj)

    def get_deleted_objects(self, objs: QuerySet[Price], request: HttpRequest) -> tuple[Any, ...]:
        """A price goes together with its variants of the same date."""
        rows = [f"{row}: {rates_in_words(row.rates)}" for price in objs for row in Place.of(price).own_rows()]
        return rows, {"prices": len(rows)}, set(), []

    def delete_model(self, request: HttpRequest, obj: Price) -> None:
        with editing_as(request) as edit:
            edit.remove(Place.of(obj).own_rows())
