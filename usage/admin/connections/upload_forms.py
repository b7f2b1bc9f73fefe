"""The options of an upload, which are those of `import_usage`."""

from typing import Any, NamedTuple

from django import forms

from usage import values
from usage.admin.widgets.fields import FROM_THE_FILE, ReadingForm
from usage.errors import BadInput
from usage.files import ReadOptions
from usage.ledger.tags import MAX_KEY
from usage.sources.files.formats import FORMATS
from usage.sources.files.formats.base import ImportOptions
from usage.sources.files.formats.calls import COLUMNS, TAG, UNCACHED_INPUT, checked_map
from usage.sources.files.formats.column_check import Survey
from usage.sources.files.remapped_rows import CLOCK_TIME

_PREFIX = "map."
_LEFT_OUT = "-"
_FIELDS = {
    "calledAt": "Time",
    CLOCK_TIME: "Time of day, beside a date",
    "model": "Model",
    "provider": "Provider",
    "inputTokens": "Input, with cache",
    UNCACHED_INPUT: "Input, without cache",
    "outputTokens": "Output tokens",
    "totalTokens": "Total tokens",
    "cacheReadTokens": "Cache read tokens",
    "cacheWriteTokens": "Cache write tokens",
    "cacheWrite1hTokens": "Cache write tokens, 1 hour",
    "reasoningTokens": "Reasoning tokens",
    "webSearches": "Web searches",
    "reportedCostUsd": "Reported cost in USD",
    "id": "Call id",
    "responseId": "Provider's response id",
    "response": "Provider's response",
    "tenant": "Tenant",
    "skillId": "Skill",
    "runId": "Run",
    "phase": "Phase",
    "stepName": "Step",
    "caseId": "Case",
    "userId": "User",
    "status": "Status",
    "serviceTier": "Service tier",
    "latencyMs": "Latency in ms",
}


class ColumnChoice(NamedTuple):
    heading: str
    name: str
    chosen: str
    choices: list[tuple[str, str]]
    needs_an_answer: bool


class OptionsForm(ReadingForm):
    tenant = forms.CharField(label="Default tenant", required=False)
    called_at = forms.CharField(label="Default time (UTC)", required=False)
    format = forms.ChoiceField(choices=[FROM_THE_FILE, *((each.name, each.title) for each in FORMATS)], required=False)
    field_order = ["tenant", "called_at", "format"]

    options: ImportOptions
    """Set once the form is valid."""

    def clean(self) -> None:
        given: dict[str, Any] = self.cleaned_data
        try:
            self.options = ImportOptions(
                tenant=values.optional("Tenant", values.tenant_slug, given.get("tenant")) or "",
                format=given.get("format", ""),
                called_at=values.optional("Time", values.moment, given.get("called_at")),
                mapped=self._mapped(),
                reading=ReadOptions.of_command(given),
            )
        except BadInput as error:
            raise forms.ValidationError(error.reason if error.field == "--map" else str(error)) from None

    def _mapped(self) -> dict[str, str]:
        pairs = []
        for name in self.data:
            if name.startswith(_PREFIX) and (field := self.data[name]):
                heading = values.storable(name.removeprefix(_PREFIX))
                pairs.append(f"{heading}={'' if field == _LEFT_OUT else values.storable(field)}")
        return checked_map(pairs)

    def column_choices(self, found: Survey) -> list[ColumnChoice]:
        columns = []
        for heading in dict.fromkeys(found.columns):
            read_as = COLUMNS.name(heading)
            is_open = heading in found.ignored_counts
            usual = f"Read as: {_FIELDS.get(read_as, read_as)}" if read_as else "Choose…" if is_open else "Not read"
            tag = TAG + heading.replace("=", " ")[:MAX_KEY]
            choices = [("", usual), (_LEFT_OUT, "Leave it out"), *_FIELDS.items(), (tag, "A tag of this name")]
            chosen = self.data.get(_PREFIX + heading, "")
            columns.append(ColumnChoice(heading, _PREFIX + heading, chosen, choices, is_open and not chosen))
        return columns
