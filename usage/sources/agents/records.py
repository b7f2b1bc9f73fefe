"""A logged call as it travels: the fields of the REST API, and what else a log's reader knows of it."""

from collections.abc import Callable
from typing import Any

from usage import exactjson, values
from usage.errors import BadInput, shown
from usage.ledger.entry import Entry
from usage.ledger.tags import decoded_tags
from usage.metering import formats
from usage.metering.doubts import DOUBTS
from usage.metering.formats.accounting import unread_names
from usage.metering.fragment import CUT_SHORT, Fragment, fragment_of
from usage.metering.refusals import FALLBACKS
from usage.metering.streams import EARLIER
from usage.metering.units import UNITS
from usage.metering.usage_objects import field_name, kept_numbers
from usage.models.calls import Source
from usage.sources.rest.fields import USUAL_COUNTS, FieldNotes, checked_record, counts_as_given, entry_attributes
from usage.sources.rest.records import MAX_FRAGMENT, add_advisors

Record = dict[str, Any]
SOURCES = tuple(
    each.value for each in (Source.CLAUDE_CODE, Source.CODEX, Source.OPENCODE, Source.CLINE, Source.GEMINI_CLI)
)
# An id may be a few names joined together.
_LONGEST_ID = 4 * values.MAX_NAME + 100
_RESTS_FIELDS = entry_attributes(
    "calledAt",
    "provider",
    "model",
    "serviceTier",
    "inferenceRegion",
    "status",
    "skillId",
    "runId",
    "phase",
    "stepName",
    "caseId",
    "userId",
    "requestId",
    "responseId",
    "reportedCostUsd",
    "latencyMs",
)


def _id(value: object) -> str:
    return values.name(value, _LONGEST_ID)


def _source(value: object) -> str:
    if value not in SOURCES:
        raise BadInput(f"must be one of {', '.join(SOURCES)}, not {shown(value)}")
    return str(value)


def _doubt(value: object) -> str:
    if values.name(value) not in DOUBTS:
        raise BadInput(f"{shown(value)} is not known here; upgrade the server")
    return values.name(value)


def _names(value: object) -> list[str]:
    if not isinstance(value, list):
        raise BadInput(f"must be an array, not {shown(value)}")
    return [values.name(each) for each in value]


# Field: (attribute of Entry, check).
_OWN_FIELDS: dict[str, tuple[str, Callable[[object], Any]]] = {
    "id": ("external_id", _id),
    "source": ("source", _source),
    "alternateId": ("alternate_id", _id),
    "requestedModel": ("requested_model", values.name),
    "incomplete": ("incomplete", values.boolean),
    "timeAssumed": ("time_assumed", values.boolean),
    "requests": ("requests", values.count),
    "doubt": ("doubt", _doubt),
}


def record_of(entry: Entry, tenant: str = "") -> Record:
    """An entry that a log's reader made. It has no cost of ours, and nothing that was not kept for the ledger."""
    record = {name: getattr(entry, attribute) for name, attribute in _RESTS_FIELDS.items()}
    record |= {name: getattr(entry, attribute) for name, (attribute, _) in _OWN_FIELDS.items()}
    record |= {"tenant": tenant, "tags": decoded_tags(entry.tags) or None}
    for name, text in (
        ("metadata", entry.metadata),
        ("unreadFields", entry.unread_fields),
        ("fragment", entry.fragment),
    ):
        record[name] = exactjson.loads(text) if text else None
    if counts := entry.counts:
        record["usage"] = {name: getattr(counts, attribute) for name, attribute in USUAL_COUNTS.items()}
        record["usage"] |= {UNITS[unit].count_field: quantity for unit, quantity in (counts.other or {}).items()}
    return {name: value for name, value in record.items() if value not in (None, "") and value is not False}


def entry_from_record(record: object, tenant: str, notes: FieldNotes) -> Entry:
    """A sealed entry, not yet priced. `tenant` stands in where the record has none."""
    if not isinstance(record, dict):
        raise BadInput(f"a call must be a JSON object, not {shown(record)}")
    own: Record = {}
    for name, (attribute, check) in _OWN_FIELDS.items():
        read = values.required if name in ("id", "source") else values.optional
        if (value := read(name, check, record.get(name))) is not None:
            own[attribute] = value
    said = checked_record(
        {name: record[name] for name in record.keys() - {*_OWN_FIELDS, "unreadFields", "fragment"}}, notes
    )
    if "called_at" not in said.fields:
        raise BadInput("is required", "calledAt")
    entry = Entry(**said.fields, **own)
    entry.tenant = entry.tenant or tenant
    if counts := counts_as_given(said.usage):
        entry.set_counts(counts)
    if unread := values.optional("unreadFields", _names, record.get("unreadFields")):
        entry.unread_fields = exactjson.dumps(list(unread_names(unread)))
    fragment = values.optional("fragment", _fragment, record.get("fragment")) or {}
    reading = formats.read(fragment, entry.model)
    if fragment:
        entry.fragment = exactjson.dumps(fragment)
        entry.take(reading)
    entry.seal()
    add_advisors(entry, reading)
    return entry


def _fragment(sent: object) -> Fragment:
    """Keep of it only what we would have kept of the response ourselves."""
    if not isinstance(sent, dict):
        raise BadInput(f"must be an object, not {shown(sent)}")
    kept = fragment_of(sent) | dict.fromkeys(("incomplete", CUT_SHORT), True)
    kept["refusal"] = field_name(values.name(sent.get("refusal") or ""))
    kept[FALLBACKS] = [field_name(category) for category in _names(sent.get(FALLBACKS) or [])]
    if isinstance(sent.get(EARLIER), dict):
        kept[EARLIER] = kept_numbers(sent[EARLIER])
    fragment = {key: kept[key] for key in sent if key in kept and key != "id"}
    if len(exactjson.dumps(fragment)) > MAX_FRAGMENT:
        raise BadInput(f"is larger than {MAX_FRAGMENT // 1024} KB")
    return fragment
