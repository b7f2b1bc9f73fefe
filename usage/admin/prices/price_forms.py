"""The form that sets a price: five plain rates, with the rare ones and the variants folded away."""

from collections.abc import Iterable, Mapping
from datetime import datetime, time
from decimal import Decimal
from typing import Any

from django import forms
from django.http import QueryDict

from usage import values
from usage.admin.widgets.fields import CheckedField, invalid
from usage.errors import BadInput
from usage.metering.book import BASE, Sheet
from usage.metering.units import UNITS
from usage.models import Tenant
from usage.prices import rows
from usage.prices.descriptions import PLAIN_UNITS, rate_basis, rate_label
from usage.prices.sheets import Place
from usage.prices.store import current_book
from usage.replies import plain

RARE_UNITS = [unit for unit in UNITS if unit not in PLAIN_UNITS]
_PLACEHOLDERS = {"cacheRead": "as input", "cacheWrite": "as input", "cacheWrite1h": "as cache write"}
END_HELP = "The first day without it. Empty: no end."
_VARIANTS = "variants"
_MOST_VARIANTS = 100


class MomentInput(forms.TextInput):
    """A date picker. A moment within a day, which only the API sets, is shown as text so that saving keeps it."""

    def get_context(self, name: str, value: Any, attrs: dict[str, Any] | None) -> dict[str, Any]:
        if isinstance(value, datetime):
            value = value.date().isoformat() if value.time() == time() else value.isoformat()
        context = super().get_context(name, value, attrs)
        if len(value or "") <= len("2026-12-01"):
            context["widget"]["type"] = "date"
        return context


def _typed_rate(text: object) -> Decimal:
    if "," in str(text):
        raise BadInput("write the number with a decimal point and no commas, such as 0.25")
    return rows.rate(str(text).removeprefix("$"))


def _rate_field(unit: str, placeholder: str = "") -> CheckedField:
    attributes = {"inputmode": "decimal", "placeholder": placeholder, "aria-label": rate_label(unit)}
    return CheckedField(
        _typed_rate, label=rate_label(unit), help_text=rate_basis(unit), widget=forms.TextInput(attributes)
    )


def _clock_field(label: str) -> CheckedField:
    return CheckedField(rows.clock, label=label, widget=forms.TextInput({"placeholder": "hh:mm", "aria-label": label}))


def _clock_text(clock: time) -> str:
    return clock.isoformat() if clock.second or clock.microsecond else f"{clock:%H:%M}"


def _rates(cleaned: Mapping[str, Any]) -> dict[str, Decimal]:
    return {unit: cleaned[unit] for unit in UNITS if cleaned.get(unit) is not None}


def _rate_texts(rates: Mapping[str, Decimal]) -> dict[str, str]:
    return {unit: plain(rate) for unit, rate in rates.items()}


class BaseRatesForm(forms.Form):
    provider = CheckedField(
        values.name, help_text="Empty: told from the model.", widget=forms.TextInput({"list": "providers"})
    )
    model = CheckedField(
        rows.model_name,
        required=True,
        help_text="As calls name it. Any case and a date suffix match too.",
        widget=forms.TextInput({"list": "models"}),
    )
    tenant = forms.ModelChoiceField(
        Tenant.objects.all(), label="For", required=False, to_field_name="slug", empty_label="Everyone"
    )
    effective_from = CheckedField(
        values.moment, label="From", help_text="Empty: always.", widget=forms.TextInput({"type": "date"})
    )
    effective_time = _clock_field("At (UTC)")
    effective_to = CheckedField(values.moment, label="Until", help_text=END_HELP, widget=MomentInput)

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.fields["effective_time"].help_text = "Empty: midnight."
        self.fields.update({unit: _rate_field(unit, _PLACEHOLDERS.get(unit, "")) for unit in UNITS})

    def clean(self) -> None:
        data = self.cleaned_data
        if data.get("model") and "provider" in data:
            try:
                data["provider"] = rows.provider_id(data["provider"] or "", data["model"], current_book())
            except BadInput as error:
                self.add_error("provider", invalid(error))
        if data.get("effective_time") is not None and "effective_from" in data:
            if day := data["effective_from"]:
                data["effective_from"] = datetime.combine(day, data["effective_time"], day.tzinfo)
            else:
                self.add_error("effective_from", "A time needs its date.")
        try:
            rows.check_dates(data.get("effective_from"), data.get("effective_to"))
        except BadInput as error:
            self.add_error("effective_to", invalid(error))
        if not _rates(data) and self.errors.keys().isdisjoint(UNITS):
            self.add_error("input", "Give at least one rate. A free model has the rate 0.")


class VariantForm(forms.Form):
    service_tier = CheckedField(
        values.name,
        widget=forms.TextInput({"list": "service-tiers", "placeholder": "standard", "aria-label": "Service tier"}),
    )
    above_input_tokens = CheckedField(
        lambda text: values.count(str(text).replace(",", "")),
        label="Above input tokens",
        widget=forms.TextInput({"inputmode": "numeric", "aria-label": "Above input tokens"}),
    )
    window_start = _clock_field("From (UTC)")
    window_end = _clock_field("Until")

    def __init__(self, *arguments: Any, units: Iterable[str], **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.fields.update({unit: _rate_field(unit) for unit in units})

    def clean(self) -> None:
        data = self.cleaned_data
        if self.errors:
            return
        try:
            data["variant"] = rows.variant_of(*(data[name] for name in self.declared_fields))
        except BadInput as error:
            raise invalid(error) from None
        if data["variant"] == BASE and _rates(data):
            raise forms.ValidationError("Say which calls these rates are for: a service tier, a size or a time of day.")
        if data["variant"] != BASE and not _rates(data):
            raise forms.ValidationError("Give this row a rate, or tick Remove.")


def _kept(variants: forms.BaseFormSet) -> list[dict[str, Any]]:
    return [data for form in variants if _rates(data := form.cleaned_data) and not data.get("DELETE")]


class _Variants(forms.BaseFormSet):
    def clean(self) -> None:
        if any(self.errors):
            return
        seen = set()
        for variant in (data["variant"] for data in _kept(self)):
            place = variant.all_day, variant.window and variant.window[0]
            if place in seen:
                raise forms.ValidationError(f"Two rows are for the same calls: {variant}.")
            seen.add(place)


_VariantFormSet = forms.formset_factory(
    VariantForm, _Variants, extra=2, can_delete=True, max_num=_MOST_VARIANTS, absolute_max=_MOST_VARIANTS
)


class SheetForm:
    """The standard rates and their variants, which are checked and saved together."""

    def __init__(
        self,
        data: QueryDict | None,
        place: Place,
        sheet: Sheet,
        *,
        fixed_model: bool = False,
        end: datetime | None = None,
    ) -> None:
        initial = {**_initial(place), **_rate_texts(sheet.get(BASE, {})), "effective_to": end}
        self.base = BaseRatesForm(data, initial=initial)
        self.base.fields["provider"].disabled = self.base.fields["model"].disabled = fixed_model
        self.shows_variants = data is None or f"{_VARIANTS}-TOTAL_FORMS" in data
        used = {unit for rates in sheet.values() for unit in rates} | {
            key.rpartition("-")[2] for key in data or () if "-" in key
        }
        self.variants = _VariantFormSet(
            data if self.shows_variants else None,
            prefix=_VARIANTS,
            initial=None if data else _initial_variants(sheet),
            form_kwargs={"units": [unit for unit in UNITS if unit in PLAIN_UNITS or unit in used]},
        )

    def is_valid(self) -> bool:
        return all([self.base.is_valid(), self.variants.is_valid() or not self.shows_variants])

    @property
    def place(self) -> Place:
        data = self.base.cleaned_data
        return Place(data["provider"], data["model"], str(data["tenant"] or ""), data["effective_from"])

    @property
    def end(self) -> datetime | None:
        return self.base.cleaned_data["effective_to"]

    @property
    def sheet(self) -> Sheet:
        variants = _kept(self.variants) if self.shows_variants else []
        return {BASE: _rates(self.base.cleaned_data)} | {data["variant"]: _rates(data) for data in variants}

    @property
    def plain_rates(self) -> list[forms.BoundField]:
        return [self.base[unit] for unit in PLAIN_UNITS]

    @property
    def rare_rates(self) -> list[forms.BoundField]:
        return [self.base[unit] for unit in RARE_UNITS]

    @property
    def rare_rates_set(self) -> list[str]:
        return [str(field.label).lower() for field in self.rare_rates if field.value()]

    @property
    def rare_rates_wrong(self) -> bool:
        return any(field.errors for field in self.rare_rates)


def _initial(place: Place) -> dict[str, str]:
    initial = {"provider": place.provider, "model": place.model, "tenant": place.tenant}
    if start := place.start:
        initial["effective_from"] = start.date().isoformat()
        initial["effective_time"] = _clock_text(start.time()) if start.time() != time() else ""
    return initial


def _initial_variants(sheet: Sheet) -> list[dict[str, object]]:
    return [
        {
            "service_tier": variant.service_tier,
            "above_input_tokens": variant.above_input_tokens or "",
            **dict(zip(("window_start", "window_end"), map(_clock_text, variant.window or ()), strict=False)),
            **_rate_texts(rates),
        }
        for variant, rates in sheet.items()
        if variant != BASE
    ]
