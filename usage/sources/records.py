"""Calls as the API and files give them: checked field by field, and turned into ledger entries."""

import re
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime
from decimal import Decimal
from functools import lru_cache
from typing import Any

import msgspec

from usage import exactjson, values
from usage.errors import BadInput, shown
from usage.hashing import fingerprint
from usage.ledger.entry import Entry
from usage.ledger.identity import ADVISOR_SUFFIX, SHORT_ID_MARK, is_unique
from usage.metering import formats
from usage.metering.counts import Counts, Reading
from usage.metering.fragment import Fragment, fragment_of
from usage.metering.tiers import STANDARD, service_tier
from usage.models.calls import Source, Status
from usage.models.tenants import DEFAULT_TENANT
from usage.sources.given_counts import COUNT_FIELDS, USUAL_COUNTS, counts_as_given, take_given_counts
from usage.sources.payload import payload_summary, small_json, summary_as_spelled
from usage.tags import checked_tags

MAX_FRAGMENT = 64 * 1024

_NOT_A_LETTER = re.compile(r"[\s_\-\ufeff]")
_API = Source.API.value
_NOTHING = Counts()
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
# What says which call a record with no id is. Release 0.1 stored ids that cover exactly these, so the list is closed.
_IDENTIFYING = (
    *("provider", "model", "service_tier", "status", "skill_id", "run_id", "phase", "step_name", "case_id", "user_id"),
    *("request_id", "reservation_id", "reported_cost_usd", "latency_ms", "prompt_chars", "response_chars"),
    *("truncated", "payload_summary", "metadata"),
)
FIELD_NAMES = {folded(name): name for name in (*_FIELDS, *COUNT_FIELDS, "usage", "response")}
"""Each field by its folded name."""


@dataclass
class FieldNotes:
    """Which of their fields some records gave that we ignored, or read under another name."""

    ignored: set[str] = field(default_factory=set)
    other_names: set[str] = field(default_factory=set)

    def ignore(self, name: str) -> None:
        if len(self.ignored) < _MOST_IGNORED:
            self.ignored.add(shown(name))

    @property
    def tenant_by_other_name(self) -> bool:
        return any(OTHER_NAMES[name] == "tenant" for name in tuple(self.other_names))

    @property
    def warnings(self) -> list[str]:
        if not self.ignored:
            return []
        return [f"These fields were ignored: {', '.join(sorted(self.ignored))}. Your own go in tags or metadata."]


class _Record(msgspec.Struct, gc=False):
    fields: dict[str, Any]
    """By the attributes of Entry."""
    usage: dict[str, int]
    others: dict[str, Any]
    """The fields under `OTHER_NAMES`, not yet checked."""
    response: object = None
    summary: object = None


def entry_from(
    record: object,
    *,
    tenant: str,
    now: datetime | None,
    derive_id: Callable[[Entry], str] | None = None,
    tenant_chosen: bool = False,
    notes: FieldNotes | None = None,
) -> Entry:
    """A sealed entry, not yet priced.

    `tenant` and `now` stand in where the record has none; without `now` its time is required. A tenant that is not
    the default, or is `tenant_chosen`, also beats the other names for it. `derive_id` names a record that has no id
    of its own and none in its response, and is given a sealed entry of only what the record said.
    """
    notes = notes or FieldNotes()
    said = _checked(record, notes)
    fields = said.fields
    if not fields.get("tenant") and (tenant_chosen or tenant != DEFAULT_TENANT):
        fields["tenant"] = tenant
    if "called_at" not in fields:
        if now is None:
            raise BadInput("is missing; a row in a file needs its time", "calledAt")
        fields["called_at"], fields["time_assumed"] = now, True
    entry = Entry(source=_API, **fields)
    if said.others:
        _take_other_names(entry, said.others, notes)
    entry.tenant = entry.tenant or tenant
    fragment, reading = _read(said)
    id_in_response = fragment.pop("id", "")
    entry.response_id = entry.response_id or id_in_response
    _fill(entry, fragment, reading)
    if not entry.external_id:
        _name(entry, said, id_in_response, derive_id)
    entry.seal()
    if reading.advisors:
        entry.advisors = tuple(_advisor(entry, number, part) for number, part in enumerate(reading.advisors, 1))
    return entry


def sealed_with_response(entry: Entry, response: object) -> Entry:
    """For another source's entry, which has its id and labels: take its usage from a provider's response."""
    fragment, reading = _read(_Record({"model": entry.model}, {}, {}, response))
    id_in_response = fragment.pop("id", "")
    entry.response_id = entry.response_id or id_in_response
    _fill(entry, fragment, reading)
    entry.seal()
    entry.advisors = tuple(_advisor(entry, number, part) for number, part in enumerate(reading.advisors, 1))
    return entry


def _checked(record: object, notes: FieldNotes) -> _Record:
    if not isinstance(record, dict):
        raise BadInput(f"a call must be a JSON object, not {shown(record)}")
    said = _Record({}, {}, {})
    for spelling, value in record.items():
        if value is None or value == "":
            continue
        name = spelling if spelling in _FIELDS else FIELD_NAMES.get(folded(spelling))
        try:
            if name in _FIELDS:
                attribute, check = _FIELDS[name]
                said.fields[attribute] = check(value)
                if name == "payloadSummary":
                    said.summary = value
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


def _take_other_names(entry: Entry, others: dict[str, Any], notes: FieldNotes) -> None:
    """These were once ignored, so one that cannot be read still rejects no call."""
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


def _name(entry: Entry, said: _Record, id_in_response: str, derive_id: Callable[[Entry], str] | None) -> None:
    """Give a call with no id of its own one that follows from what was said, never from how we parsed it."""
    # A cache hit replays the response of the call that it saves, id and all.
    replayed = entry.status == Status.CACHE_HIT
    if id_in_response and not replayed:
        entry.external_id = id_in_response
        if not is_unique(id_in_response) and id_in_response == entry.response_id:
            digest = _as_said(entry, said).content_hash % 2**64
            entry.external_id = entry.alternate_id = f"{id_in_response}{SHORT_ID_MARK}{digest:016x}"
    elif derive_id:
        entry.external_id = derive_id(_as_said(entry, said))
    elif is_unique(entry.response_id) and not replayed:
        entry.external_id = entry.response_id
    else:
        entry.external_id = uuid.uuid4().hex


def _as_said(entry: Entry, said: _Record) -> Entry:
    fields = {name: said.fields[name] for name in _IDENTIFYING if name in said.fields}
    if said.summary:
        fields["payload_summary"] = summary_as_spelled(said.summary)
    unparsed = Entry(entry.called_at, _API, tenant=entry.tenant, time_assumed=entry.time_assumed, **fields)
    if counts := counts_as_given(said.usage):
        unparsed.set_counts(counts)
    if isinstance(said.response, dict | list) and (entry.fragment or entry.response_id or not counts):
        unparsed.fragment = _digest(said.response)
    unparsed.seal()
    return unparsed


def _digest(response: object) -> str:
    try:
        return str(fingerprint(response))
    except ValueError:
        # Its text is not valid Unicode, which matters to nothing that we keep.
        return str(fingerprint(ascii(response)))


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


def _read(said: _Record) -> tuple[Fragment, Reading]:
    fragment: Fragment = {}
    reading = Reading()
    if said.response is not None:
        try:
            fragment = fragment_of(said.response)
            reading = formats.read(fragment, said.fields.get("model", ""))
        except BadInput as error:
            raise error.within("response") from None
    if not said.usage:
        return fragment, reading
    if reading.counts == _NOTHING and any(said.usage.values()):
        # Some proxies send zeros for counts that they do not know. Kept, those would come back at a repricing.
        fragment = {key: fragment[key] for key in ("id", "model") if key in fragment}
        reading.counts = None
    if reading.counts is None:
        take_given_counts(reading, said.usage)
    return fragment, reading


def _fill(entry: Entry, fragment: Fragment, reading: Reading) -> None:
    entry.take(reading)
    if fragment:
        entry.fragment = exactjson.dumps(fragment)
        if len(entry.fragment) > MAX_FRAGMENT:
            raise BadInput(f"its usage is larger than {MAX_FRAGMENT // 1024} KB", "response")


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
    if call.response_id:
        advisor.response_id = call.response_id + suffix
    if call.cost_usd is not None:
        # The provider's charge for the response already holds this part.
        advisor.cost_usd, advisor.cost_basis = Decimal(0), call.cost_basis
    advisor.seal()
    return advisor
