"""The models and what they cost now. Each one's page has all its prices, its aliases and its tier."""

from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any

from django import forms
from django.contrib import admin
from django.core.exceptions import PermissionDenied
from django.db.models import Exists, F, OuterRef, Q, QuerySet, Subquery
from django.db.models.functions import Now
from django.http import HttpRequest, HttpResponse
from django.utils import timezone
from django.utils.html import format_html
from unfold.admin import ModelAdmin
from unfold.widgets import UnfoldAdminTextareaWidget

from usage.admin.prices.catalogue import catalogue_context
from usage.admin.prices.price_history import history_page
from usage.admin.prices.price_notices import editing_as
from usage.admin.prices.price_page import new_price
from usage.admin.widgets.fields import invalid
from usage.admin.widgets.pages import showing_bad_input, viewed_row
from usage.errors import BadInput
from usage.formatting import exact_dollars
from usage.links import link
from usage.metering.book import BASE, sheet_at
from usage.metering.matching import plain_name
from usage.metering.tiers import STANDARD
from usage.models import LLMModel, Price, Provider, UsedModel
from usage.models.prices import RATE_COLUMNS, tier_for
from usage.prices.descriptions import PLAIN_UNITS, dates_in_words, rate_label, rates_in_words, start_in_words
from usage.prices.names import checked_alias, models_called
from usage.prices.rows import model_name, provider_id
from usage.prices.sheets import IN_FORCE, DatedSheet, timeline
from usage.prices.store import current_book

_IN_USE = Exists(UsedModel.objects.filter(model=OuterRef("pk")))
_HAS_OWN_PRICE = Exists(Price.objects.filter(model=OuterRef("pk"), from_catalogue=False))
_FROM_ITS_MAKER = Exists(Provider.objects.filter(id=OuterRef("provider"), model_match__isnull=False))


class AliasesField(forms.CharField):
    def prepare_value(self, value: Any) -> Any:
        return "\n".join(value) if isinstance(value, list) else value

    def clean(self, value: Any) -> list[str]:
        names = (name.strip() for name in super().clean(value).replace(",", "\n").splitlines())
        return list({plain_name(name): name for name in names if name}.values())

    def has_changed(self, initial: Any, data: Any) -> bool:
        return self.clean(data) != (initial or [])


class ModelForm(forms.ModelForm):
    aliases = AliasesField(
        required=False,
        widget=UnfoldAdminTextareaWidget({"rows": 3}),
        help_text="Other names that calls use for it, one a line, such as a deployment's. They pay its prices.",
    )

    def clean_name(self) -> str:
        return self._checked(model_name, self.cleaned_data["name"])

    def clean_provider(self) -> str:
        return self._checked(provider_id, self.cleaned_data["provider"], "", current_book())

    def clean_aliases(self) -> list[str]:
        model = LLMModel(pk=self.instance.pk, provider=self.cleaned_data.get("provider", self.instance.provider))
        return [
            alias if alias in self.instance.aliases else self._checked(checked_alias, alias, model)
            for alias in self.cleaned_data["aliases"]
        ]

    def _checked(self, check: Callable[..., str], *arguments: object) -> str:
        try:
            return check(*arguments)
        except BadInput as error:
            raise invalid(error) from None


class ShowFilter(admin.SimpleListFilter):
    title = "kind"
    parameter_name = "show"
    KINDS = {
        "used": ("In use", _IN_USE),
        "own": ("With your prices", _HAS_OWN_PRICE),
        "added": ("Added by you", Q(match__isnull=True)),
    }

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, str]]:
        return [(kind, title) for kind, (title, _) in self.KINDS.items()]

    def queryset(self, request: HttpRequest, queryset: QuerySet[LLMModel]) -> QuerySet[LLMModel]:
        kind = self.KINDS.get(self.value() or "")
        return queryset.filter(kind[1]) if kind else queryset


def _rates_now(model: LLMModel) -> Mapping[str, Decimal]:
    return current_book().sheet(model.provider, model.name, timezone.now()).get(BASE, {})


def _rate_column(unit: str) -> Callable[[Any], str]:
    def column(model: Any) -> str:
        return exact_dollars(model.rates.get(unit))

    begun = Q(effective_from=None) | Q(effective_from__lte=Now())
    rows = Price.objects.filter(
        begun, model=OuterRef("pk"), tenant=None, service_tier=STANDARD, above_input_tokens=0, window_start=None
    ).order_by("from_catalogue", F("effective_from").desc(nulls_last=True))
    column.__name__ = unit
    return admin.display(description=rate_label(unit), ordering=Subquery(rows.values(RATE_COLUMNS[unit])[:1]))(column)


@admin.register(LLMModel)
class LLMModelAdmin(ModelAdmin):
    form = ModelForm
    fields = ["provider", "name", "display_name", "tier", "aliases"]
    list_display = ["name", "provider", "in_use", *map(_rate_column, PLAIN_UNITS), "tier", "source"]
    list_filter = [ShowFilter, "tier", "provider"]
    list_per_page = 50
    list_before_template = "usage/prices/price_links.html"
    change_form_outer_before_template = "usage/prices/model_prices.html"
    search_fields = ["name", "display_name", "provider", "aliases"]
    search_help_text = "Name, alias or provider"
    actions = None

    class Media:
        css = {"all": ["usage/prices.css"]}

    def get_queryset(self, request: HttpRequest) -> QuerySet[LLMModel]:
        return super().get_queryset(request).annotate(used=_IN_USE)

    def get_ordering(self, request: HttpRequest) -> list[Any]:
        return [_IN_USE.desc(), _HAS_OWN_PRICE.desc(), _FROM_ITS_MAKER.desc(), "provider", "name"]

    def get_search_results(
        self, request: HttpRequest, queryset: QuerySet[LLMModel], search_term: str
    ) -> tuple[QuerySet[LLMModel], bool]:
        """A name pasted from a call finds its model too, whatever it adds to the model's own name."""
        found, repeats = super().get_search_results(request, queryset, search_term)
        if name := search_term.strip():
            found |= queryset.filter(pk__in=models_called(name))
        return found, repeats

    def changelist_view(self, request: HttpRequest, extra_context: Any = None) -> HttpResponse:
        return super().changelist_view(request, {**(extra_context or {}), **catalogue_context()})

    def get_changelist_instance(self, request: HttpRequest) -> Any:
        changelist = super().get_changelist_instance(request)
        book, now = current_book(), timezone.now()
        for model in changelist.result_list:
            model.price_list = book.list_in_force(model.provider, model.name, now)
            model.rates = sheet_at(model.price_list.rows, now)[BASE] if model.price_list else {}
        return changelist

    @admin.display(ordering="used")
    def in_use(self, model: Any) -> str:
        return "In use" if model.used else ""

    @admin.display(description="Price")
    def source(self, model: Any) -> str:
        if model.price_list is None:
            return "None"
        return "Catalogue" if model.price_list.rows[0].from_catalogue else "Yours"

    @admin.display(description="")
    def new_price(self, model: LLMModel) -> str:
        return format_html('<a class="ct-link whitespace-nowrap" href="{}">New price</a>', _new_price_link(model))

    def get_list_display(self, request: HttpRequest) -> list[Any]:
        return [*self.list_display, *(["new_price"] if self.has_add_permission(request) else [])]

    def get_readonly_fields(self, request: HttpRequest, obj: LLMModel | None = None) -> list[str]:
        return ["provider", "name"] if obj and obj.in_catalogue else []

    def has_add_permission(self, request: HttpRequest) -> bool:
        """A model is added by giving it its first price."""
        return request.user.has_perm("usage.add_price")

    def has_delete_permission(self, request: HttpRequest, obj: LLMModel | None = None) -> bool:
        return not (obj and obj.in_catalogue) and super().has_delete_permission(request, obj)

    def add_view(self, request: HttpRequest, *arguments: Any, **options: Any) -> HttpResponse:
        if not self.has_add_permission(request):
            raise PermissionDenied
        return showing_bad_input(new_price)(request)

    def history_view(self, request: HttpRequest, object_id: str, extra_context: Any = None) -> HttpResponse:
        if not request.user.has_perm("usage.view_price"):
            raise PermissionDenied
        return showing_bad_input(history_page)(request, model=viewed_row(self, request, object_id))

    def render_change_form(self, request: HttpRequest, context: dict[str, Any], **options: Any) -> HttpResponse:
        model = LLMModel.objects.get(pk=options["obj"].pk)
        context |= {
            "rate_labels": [rate_label(unit) for unit in PLAIN_UNITS],
            "prices": [_price_line(dated) for dated in timeline(model)],
            "new_price": _new_price_link(model),
            "used_names": [
                (used.name, link("admin:usage_call_changelist", provider=used.provider or None, model=used.name))
                for used in model.used_names.order_by("name")[:20]
            ],
        }
        return super().render_change_form(request, context, **options)

    def save_model(self, request: HttpRequest, obj: LLMModel, form: forms.ModelForm, change: bool) -> None:
        if not obj.tier and (rates := _rates_now(obj)):
            obj.tier = tier_for(rates)
        with editing_as(request) as edit:
            edit.save(obj)

    def delete_model(self, request: HttpRequest, obj: LLMModel) -> None:
        with editing_as(request) as edit:
            edit.remove_model(obj)


def _new_price_link(model: LLMModel) -> str:
    return link("admin:usage_price_add", provider=model.provider, model=model.name)


def _price_line(dated: DatedSheet) -> dict[str, Any]:
    price, base = dated.price, dated.sheet.get(BASE, {})
    rare = {unit: rate for unit, rate in base.items() if unit not in PLAIN_UNITS}
    variants = [(str(variant), rates_in_words(rates)) for variant, rates in dated.sheet.items() if variant != BASE]
    return {
        "price": price,
        "start": start_in_words(price.effective_from),
        "end": dates_in_words(None, price.effective_to),
        "state": dated.state,
        "in_force": dated.state == IN_FORCE,
        "rates": [exact_dollars(base.get(unit)) for unit in PLAIN_UNITS],
        "more": ([("other rates", rates_in_words(rare))] if rare else []) + variants,
    }
