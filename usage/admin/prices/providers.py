"""The providers' pages, where each provider's default model and regions are set."""

import re
from typing import Any

from django import forms
from django.contrib import admin, messages
from django.db.models import Case, When
from django.http import HttpRequest
from django.utils import timezone
from django.utils.html import format_html
from unfold.admin import ModelAdmin

from usage import values
from usage.admin.prices.price_notices import editing_as
from usage.admin.widgets.fields import AdminField, CheckedField
from usage.errors import BadInput, shown
from usage.links import link
from usage.metering.book import ANY_SOURCE
from usage.models import Provider
from usage.models.calls import Source
from usage.prices.descriptions import regions_in_words
from usage.prices.rows import model_name
from usage.prices.store import current_book

_AFTER_THE_CATALOGUE = 10_000
_REGION = re.compile(r"[a-z][a-z0-9-]{1,39}")


def _regions(text: object) -> dict[str, str]:
    regions: dict[str, str] = {}
    for pair in filter(str.strip, str(text).lower().split(",")):
        source, _, region = (words.strip() for words in pair.rpartition("="))
        if source not in (ANY_SOURCE, *Source.values):
            raise BadInput(f"{shown(source)} is not a source; those are {', '.join(Source.values)}")
        if not _REGION.fullmatch(region):
            raise BadInput(f"{shown(region)} is not a region, such as global, eu or europe-west1")
        if regions.setdefault(source, region) != region:
            raise BadInput(f"gives two regions for {source or 'all sources'}")
    return regions


class _RegionsField(AdminField):
    def prepare_value(self, value: Any) -> Any:
        return regions_in_words(value) if isinstance(value, dict) else value

    def has_changed(self, initial: Any, data: Any) -> bool:
        return super().has_changed(self.prepare_value(initial), data)


class ProviderForm(forms.ModelForm):
    regions = _RegionsField(
        _regions,
        label="Region",
        help_text=(
            "Where the calls ran that name no region: global, or one such as eu or europe-west1. For one source alone, "
            "write claude-code=eu, and join several with commas. Stored calls change when you reprice them."
        ),
    )

    def clean_regions(self) -> dict[str, str]:
        return self.cleaned_data["regions"] or {}

    def clean_default_model(self) -> str:
        return CheckedField(model_name).clean(self.cleaned_data["default_model"]) or ""


class NewProviderForm(ProviderForm):
    id = AdminField(
        lambda text: current_book().provider(values.name(text), ""),
        required=True,
        help_text="As calls name it, such as ollama.",
    )


@admin.register(Provider)
class ProviderAdmin(ModelAdmin):
    fields = ["id", "default_model", "regions"]
    list_display = ["name", "id", "default_model", "region", "models"]
    search_fields = ["id", "name", "default_model"]
    actions = None

    def get_ordering(self, request: HttpRequest) -> list[Any]:
        return [Case(When(default_model="", then=1), default=0).asc(), "id"]

    def get_form(self, request: HttpRequest, obj: Provider | None = None, change: bool = False, **options: Any) -> Any:
        return super().get_form(request, obj, change, **options | {"form": ProviderForm if obj else NewProviderForm})

    def get_readonly_fields(self, request: HttpRequest, obj: Provider | None = None) -> list[str]:
        return ["id"] if obj else []

    def has_delete_permission(self, request: HttpRequest, obj: Provider | None = None) -> bool:
        return False

    @admin.display
    def region(self, provider: Provider) -> str:
        return regions_in_words(provider.regions)

    @admin.display
    def models(self, provider: Provider) -> str:
        url = link("admin:usage_llmmodel_changelist", provider=provider.id)
        return format_html('<a class="ct-link" href="{}">Its models</a>', url)

    def save_model(self, request: HttpRequest, obj: Provider, form: forms.ModelForm, change: bool) -> None:
        if not change:
            obj.name, obj.position = obj.id, _AFTER_THE_CATALOGUE
        with editing_as(request) as edit:
            edit.save(obj)
        if obj.default_model and not current_book().sheet(obj.id, obj.default_model, timezone.now()):
            url = link("admin:usage_price_add", provider=obj.id, model=obj.default_model)
            text = '{} has no price at {} yet. <a class="font-semibold underline" href="{}">Add one</a>'
            messages.warning(request, format_html(text, obj.default_model, obj.id, url))
