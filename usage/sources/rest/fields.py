"""The fields of a call as the API and files give them: their names, the check of each, and the given counts."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import msgspec

from usage import values
from usage.errors import BadInput, shown
from usage.ledger.entry import Entry
from usage.ledger.tags import checked_tags
from usage.metering.counts import Counts, Reading
from usage.metering.tiers import STANDARD, service_tier
from usage.metering.units import RARE_UNITS
from usage.models.calls import Status
from usage.sources.rest.attachments import MAX_SECTION_NAME, payload_summary, small_json

USUAL_COUNTS = {
    "inputTokens": "input",
    "outputTokens": "output",
    "cacheReadTokens": "cache_read",
    "cacheWriteTokens": "cache_write",
    "cacheWrite1hTokens": "cache_write_1h",
    "reasoningTokens": "reasoning",
    "webSearches": "web_searches",
}
_RARE_COUNTS = {spec.count_field: unit for unit, spec in RARE_UNITS.items() if unit not in ("reasoning", "request")}
_TOTAL = "totalTokens"
COUNT_FIELDS = (*USUAL_COUNTS, *_RARE_COUNTS, _TOTAL)


def counts_as_given(usage: dict[str, int]) -> Counts | None:
    usual: dict[str, Any] = {USUAL_COUNTS[name]: value for name, value in usage.items() if name in USUAL_COUNTS}
    if not usage:
        return None
    if len(usual) == len(usage):
        return Counts(**usual)
    rare = {_RARE_COUNTS[name]: value for name, value in usage.items() if name in _RARE_COUNTS and value}
    if not (usual or rare):
        return None
    return Counts(**usual, other=rare or None)


def take_given_counts(reading: Reading, usage: dict[str, int]) -> None:
    """A total supplies the side that is missing. One that contradicts its parts flags the call."""
    total = usage.get(_TOTAL)
    reading.unread, reading.incomplete, reading.doubt = (), False, ""
    if total:
        usage = _with_reasoning_in_output(_with_missing_side(usage, total), total)
        if usage.get("inputTokens", 0) + usage.get("outputTokens", 0) != total:
            reading.unread = (_TOTAL,)
    reading.counts = counts_as_given(usage)


def _with_reasoning_in_output(usage: dict[str, int], total: int) -> dict[str, int]:
    """Some tools count reasoning beside the output, which their total gives away."""
    output = usage.get("outputTokens", 0) + usage.get("reasoningTokens", 0)
    return usage | {"outputTokens": output} if usage.get("inputTokens", 0) + output == total else usage


def _with_missing_side(usage: dict[str, int], total: int) -> dict[str, int]:
    for given, missing in (("inputTokens", "outputTokens"), ("outputTokens", "inputTokens")):
        if given in usage and missing not in usage:
            return usage | {missing: max(total - usage[given], 0)}
    return usage


_NOT_A_LETTER = re.compile(r"[\s_\-\ufeff]")
_MOST_IGNORED = 20


@lru_cache(maxsize=1024)
def folded(name: str) -> str:
    """A field's name without its case, spaces and underscores."""
    return _NOT_A_LETTER.sub("", name).lower()


_STATUSES = {folded(status): status for status in Status.values}


def _status(value: object) -> str:
    status = _STATUSES.get(folded(values.name(value)))
    if status is None:
        raise BadInput(f"must be one of {', '.join(Status.values)}, not {shown(value)}")
    return status


def _tier(value: object) -> str:
    return service_tier(values.name(value)) or STANDARD


# Field: (attribute of Entry, check).
_FIELDS: dict[str, tuple[str, Callable[[Any], Any]]] = {
    "id": ("external_id", values.name),
    "tenant": ("tenant", values.tenant_slug),
    "calledAt": ("called_at", values.moment),
    "provider": ("provider", lambda value: values.name(value).lower()),
    "model": ("model", values.name),
    "serviceTier": ("service_tier", _tier),
    "inferenceRegion": ("region", lambda value: values.name(value).lower()),
    "status": ("status", _status),
    "skillId": ("skill_id", values.name),
    "runId": ("run_id", values.name),
    "phase": ("phase", values.name),
    "stepName": ("step_name", values.name),
    "caseId": ("case_id", values.name),
    "userId": ("user_id", values.name),
    "requestId": ("request_id", values.name),
    "reservationId": ("reservation_id", values.name),
    "reportedCostUsd": ("reported_cost_usd", values.money),
    "latencyMs": ("latency_ms", values.rounded_count),
    "promptChars": ("prompt_chars", values.count),
    "responseChars": ("response_chars", values.count),
    "truncated": ("truncated", values.boolean),
    "payloadSummary": ("payload_summary", payload_summary),
    "metadata": ("metadata", small_json),
    "responseId": ("response_id", values.name),
    "tags": ("tags", checked_tags),
}
# What other trackers call some fields. Each is read only where nothing else gives that value.
OTHER_NAMES = {
    "workspaceId": "tenant",
    "teamId": "tenant",
    "skillRunId": "runId",
    "estimatedCostUsd": "reportedCostUsd",
}
_OTHER_NAMES = {folded(name): name for name in OTHER_NAMES}
FIELD_NAMES = {folded(name): name for name in (*_FIELDS, *COUNT_FIELDS, "usage", "response")}


@dataclass
class FieldNotes:
    """The fields that some records gave and that we ignored, or read under another name."""

    ignored: set[str] = field(default_factory=set)
    other_names: set[str] = field(default_factory=set)
    dropped_from_summary: set[str] = field(default_factory=set)
    user_by_other_name: bool = False

    def ignore(self, name: str) -> None:
        if len(self.ignored) < _MOST_IGNORED:
            self.ignored.add(shown(name))

    def drop_from_summary(self, key: str) -> None:
        if len(self.dropped_from_summary) < _MOST_IGNORED:
            self.dropped_from_summary.add(key)

    @property
    def tenant_by_other_name(self) -> bool:
        return any(OTHER_NAMES[name] == "tenant" for name in tuple(self.other_names))

    @property
    def warnings(self) -> list[str]:
        warnings = []
        if self.ignored:
            names = ", ".join(sorted(self.ignored))
            warnings.append(f"These fields were ignored: {names}. Your own go in tags or metadata.")
        if self.dropped_from_summary:
            warnings.append(
                f"A payloadSummary keeps only sizes, flags and names of up to {MAX_SECTION_NAME} characters, so that "
                f"no prompt is stored. These were dropped: {', '.join(sorted(self.dropped_from_summary))}."
            )
        return warnings


class CheckedRecord(msgspec.Struct, gc=False):
    fields: dict[str, Any]
    """The values by the name of Entry's attribute."""
    usage: dict[str, int]
    others: dict[str, Any]
    """The fields under `OTHER_NAMES`, not yet checked."""
    response: object = None
    summary: object = None


def checked_record(record: object, notes: FieldNotes) -> CheckedRecord:
    if not isinstance(record, dict):
        raise BadInput(f"a call must be a JSON object, not {shown(record)}")
    said = CheckedRecord({}, {}, {})
    for spelling, value in record.items():
        if value is None or value == "":
            continue
        name = spelling if spelling in _FIELDS else FIELD_NAMES.get(folded(spelling))
        try:
            if name == "payloadSummary":
                said.fields["payload_summary"], said.summary = payload_summary(value, notes.drop_from_summary), value
            elif name in _FIELDS:
                attribute, check = _FIELDS[name]
                said.fields[attribute] = check(value)
            elif name == "usage":
                said.usage |= _usage(value)
            elif name == "response":
                said.response = value
            elif name:
                said.usage[name] = values.count(value)
            elif other_name := _OTHER_NAMES.get(folded(spelling)):
                said.others[other_name] = value
            else:
                notes.ignore(spelling)
        except BadInput as error:
            raise error.within(name or spelling) from None
    if not (said.fields or said.usage or said.response):
        raise BadInput("has none of a call's fields, such as model, usage or response")
    return said


def take_other_names(entry: Entry, others: dict[str, Any], notes: FieldNotes) -> None:
    """These fields were once ignored, so one that cannot be read still rejects no call."""
    for other_name, name in OTHER_NAMES.items():
        if other_name not in others:
            continue
        attribute, check = _FIELDS[name]
        try:
            value = check(others[other_name])
        except BadInput:
            notes.ignore(other_name)
            continue
        if getattr(entry, attribute) in (None, ""):
            setattr(entry, attribute, value)
            notes.other_names.add(other_name)
        elif getattr(entry, attribute) != value:
            notes.ignore(other_name)


def _usage(usage: object) -> dict[str, int]:
    if not isinstance(usage, dict):
        raise BadInput(f"must be an object of counts, not {shown(usage)}")
    counts = {}
    for spelling, value in usage.items():
        name = spelling if spelling in USUAL_COUNTS else FIELD_NAMES.get(folded(spelling))
        if value is None:
            continue
        # Ignoring a count that we do not know would make the call too cheap.
        if name not in COUNT_FIELDS:
            raise BadInput(
                f"{shown(spelling)} is not one of {', '.join(USUAL_COUNTS)}; send a provider's usage inside `response`"
            )
        try:
            counts[name] = values.count(value)
        except BadInput as error:
            raise error.within(name) from None
    return counts


def entry_attributes(*names: str) -> dict[str, str]:
    """By a field's name, the attribute of an entry that gives it back as it was sent."""
    # `run_id` also holds the id that we make up for a call with no run.
    return {name: "named_run_id" if name == "runId" else _FIELDS[name][0] for name in names}
