from typing import Any

from django import forms
from django.contrib import admin
from django.db.models import F
from unfold.admin import ModelAdmin

from usage.admin.widgets.history import HistoryAdmin
from usage.diagnostics.thresholds import in_force, overlaid
from usage.formatting import exact_dollars, grouped
from usage.models.thresholds import Thresholds, ThresholdSet
from usage.replies import plain

INHERITED = "inherited"


class ThresholdForm(forms.ModelForm):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        is_everyones = self.instance.pk and not self.instance.tenant_id
        self._inherited = Thresholds() if is_everyones else in_force([]).default
        for name, inherited in self._inherited._asdict().items():
            is_count = isinstance(inherited, int)
            if name in self.fields:
                self.fields[name].widget.attrs["placeholder"] = inherited if is_count else plain(inherited)
            if not is_count and self.initial.get(name) is not None:
                self.initial[name] = plain(self.initial[name])

    def clean(self) -> None:
        """The table's constraints cannot see an inherited value."""
        super().clean()
        own = self.cleaned_data
        effective = overlaid(self._inherited, [own.get(name) for name in Thresholds._fields])._asdict()
        for subject in ("call", "run"):
            warning, critical = f"{subject}_tokens_warning", f"{subject}_tokens_critical"
            if own.get(warning) is not None and own[warning] > effective[critical]:
                self.add_error(warning, f"Cannot be above the critical threshold, {grouped(effective[critical])}.")


def _tokens(warning: int | None, critical: int | None) -> str:
    if warning is None and critical is None:
        return INHERITED
    return " / ".join(INHERITED if tokens is None else grouped(tokens) for tokens in (warning, critical))


@admin.register(ThresholdSet)
class ThresholdAdmin(HistoryAdmin, ModelAdmin):
    form = ThresholdForm
    list_display = ["applies_to", "call_tokens", "run_tokens", "run_cost"]
    list_select_related = ["tenant"]
    ordering = [F("tenant__slug").asc(nulls_first=True)]
    search_fields = ["tenant__slug"]
    fieldsets = [
        (None, {"fields": ["tenant"]}),
        (
            "Anomalies",
            {
                "description": "An empty value is inherited, and shown in grey.",
                "fields": [
                    ("call_tokens_warning", "call_tokens_critical"),
                    ("run_tokens_warning", "run_tokens_critical"),
                    "run_cost_warning",
                ],
            },
        ),
        ("Recommendations", {"fields": [("run_calls", "section_chars")]}),
        ("Spike alerts", {"fields": [("case_spike_usd", "tenant_spike_usd")]}),
    ]

    @admin.display(description="Applies to")
    def applies_to(self, row: ThresholdSet) -> str:
        return str(row.tenant or "Everyone")

    @admin.display(description="Tokens a call: warning / critical")
    def call_tokens(self, row: ThresholdSet) -> str:
        return _tokens(row.call_tokens_warning, row.call_tokens_critical)

    @admin.display(description="Tokens a run: warning / critical")
    def run_tokens(self, row: ThresholdSet) -> str:
        return _tokens(row.run_tokens_warning, row.run_tokens_critical)

    @admin.display(description="Cost of a run: warning")
    def run_cost(self, row: ThresholdSet) -> str:
        return INHERITED if row.run_cost_warning is None else exact_dollars(row.run_cost_warning)
