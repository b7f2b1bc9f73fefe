"""Calls as the API and files give them: checked field by field, and turned into ledger entries."""

import re
import uuid
from collections.abc import Callable
from datetime import datetime
from decimal import Decimal
from functools import lru_cache
from typing import Any

import msgspec

from usage import exactjson, values
from usage.errors import BadInput, shown
from usage.ledger.entry import Entry
from usage.ledger.recording import ADVISOR_SUFFIX
from usage.metering import formats
from usage.metering.counts import Counts, Reading
from usage.metering.fragment import Fragment, fragment_of
from usage.metering.tiers import STANDARD, service_tier
from usage.metering.units import RARE_UNITS
from usage.models.calls import Source, Status
from usage.sources.payload import payload_summary, small_json
from usage.tags import checked_tags

MAX_FRAGMENT = 64 * 1024

_NOT_A_LETTER = re.compile(r"[\s_\-\ufeff]")
_API = Source.API.value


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
_USUAL_COUNTS = {
    "inputTokens": "input",
    "outputTokens": "output",
    "cacheReadTokens": "cache_read",
    "cacheWriteTokens": "cache_write",
    "cacheWrite1hTokens": "cache_write_1h",
    "reasoningTokens": "reasoning",
    "webSearches": "web_searches",
}
_RARE_COUNTS = {spec.count_field: unit for unit, spec in RARE_UNITS.items() if unit not in ("reasoning", "request")}
COUNT_FIELDS = (*_USUAL_COUNTS, *_RARE_COUNTS, "totalTokens")
FIELD_NAMES = {folded(name): name for name in (*_FIELDS, *COUNT_FIELDS, "usage", "response")}
"""Each field by its folded name."""


def entry_from(
    record: object, *, tenant: str, now: datetime | None, derive_id: Callable[[Entry], str] | None = None
) -> Entry:
    """A sealed entry, not yet priced.

    `tenant` and `now` stand in where the record has none; without `now` its time is required. `derive_id` names a
    record that has no id of its own and none in its response, and is given the entry sealed without one.
    """
    fields, usage, response = _checked(record)
    fields["tenant"] = fields.get("tenant") or tenant
    if "called_at" not in fields:
        if now is None:
            raise BadInput("is missing; a row in a file needs its time", "calledAt")
        fields["called_at"], fields["time_assumed"] = now, True
    entry = Entry(source=_API, **fields)
    fragment, reading = _read(response)
    if usage and not reading.counts:
        reading.counts = _counts(usage)
    # A cache hit replays the response of the call that it saves, id and all.
    response_id = fragment.pop("id", "")
    entry.response_id = entry.response_id or response_id
    if not entry.external_id and entry.status != Status.CACHE_HIT:
        entry.external_id = response_id
    _fill(entry, fragment, reading)
    if not entry.external_id:
        entry.external_id = derive_id(_sealed_copy(entry)) if derive_id else uuid.uuid4().hex
    entry.seal()
    if reading.advisors:
        entry.advisors = tuple(_advisor(entry, number, part) for number, part in enumerate(reading.advisors, 1))
    return entry


def _checked(record: object) -> tuple[dict[str, Any], dict[str, int], object]:
    if not isinstance(record, dict):
        raise BadInput(f"a call must be a JSON object, not {shown(record)}")
    fields: dict[str, Any] = {}
    usage: dict[str, int] = {}
    response = None
    for spelling, value in record.items():
        if value is None or value == "":
            continue
        name = spelling if spelling in _FIELDS else FIELD_NAMES.get(folded(spelling))
        try:
            if name in _FIELDS:
                attribute, check = _FIELDS[name]
                fields[attribute] = check(value)
            elif name == "usage":
                usage |= _usage(value)
            elif name == "response":
                response = value
            elif name:
                usage[name] = values.count(value)
        except BadInput as error:
            raise error.within(name or spelling) from None
    if not (fields or usage or response):
        raise BadInput("has none of a call's fields, such as model, usage or response")
    return fields, usage, response


def _usage(usage: object) -> dict[str, int]:
    if not isinstance(usage, dict):
        raise BadInput(f"must be an object of counts, not {shown(usage)}")
    counts = {}
    for spelling, value in usage.items():
        name = spelling if spelling in _USUAL_COUNTS else FIELD_NAMES.get(folded(spelling))
        if value is None:
            continue
        # Ignoring a count that we do not know would make the call too cheap.
        if name not in COUNT_FIELDS:
            raise BadInput(
                f"{shown(spelling)} is not one of {', '.join(_USUAL_COUNTS)}; send a provider's usage inside `response`"
            )
        try:
            counts[name] = values.count(value)
        except BadInput as error:
            raise error.within(name) from None
    return counts


def _counts(usage: dict[str, int]) -> Counts | None:
    usual: dict[str, Any] = {_USUAL_COUNTS[name]: value for name, value in usage.items() if name in _USUAL_COUNTS}
    if len(usual) == len(usage):
        return Counts(**usual)
    rare = {_RARE_COUNTS[name]: value for name, value in usage.items() if name in _RARE_COUNTS and value}
    return Counts(**usual, other=rare or None) if usual or rare else None


def _read(response: object) -> tuple[Fragment, Reading]:
    if response is None:
        return {}, Reading()
    try:
        fragment = fragment_of(response)
        return fragment, formats.read(fragment)
    except BadInput as error:
        raise error.within("response") from None


def _fill(entry: Entry, fragment: Fragment, reading: Reading) -> None:
    entry.take(reading)
    if fragment:
        entry.fragment = exactjson.dumps(fragment)
        if len(entry.fragment) > MAX_FRAGMENT:
            raise BadInput(f"its usage is larger than {MAX_FRAGMENT // 1024} KB", "response")


def _sealed_copy(entry: Entry) -> Entry:
    copy = msgspec.structs.replace(entry, response_id="")
    copy.seal()
    return copy


def _advisor(call: Entry, number: int, fragment: Fragment) -> Entry:
    """It shares the run, but is a request of its own and not a retry."""
    suffix = f"{ADVISOR_SUFFIX}{number}"
    shared = (
        "tenant",
        "time_assumed",
        "provider",
        "service_tier",
        "status",
        "skill_id",
        "run_id",
        "phase",
        "step_name",
        "case_id",
        "user_id",
        "tags",
    )
    advisor = Entry(
        call.called_at, call.source, call.external_id + suffix, **{name: getattr(call, name) for name in shared}
    )
    _fill(advisor, fragment, formats.read(fragment))
    if call.cost_usd is not None:
        # The provider's charge for the response already holds this part.
        advisor.cost_usd, advisor.cost_basis = Decimal(0), call.cost_basis
    advisor.seal()
    return advisor
