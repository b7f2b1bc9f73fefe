"""What the log events of the coding agents have in common."""

from contextlib import suppress
from datetime import timedelta

from usage import values
from usage.errors import BadInput
from usage.hashing import fingerprint, in_hex
from usage.sources.agent_ids import joining_id
from usage.sources.otlp.records import Record
from usage.sources.otlp.spans import Observation

_DAY_IN_MS = 24 * 3600 * 1000


def event_name(record: Record) -> str:
    return record.text("event.name") or record.name


def observe(record: Record, instrumentor: str) -> Observation:
    """An event is logged when its call has ended, so its time is the call's end."""
    end = record.end
    with suppress(BadInput):
        stated = values.moment(record.attributes.get("event.timestamp"))
        end = (stated - values.EPOCH) // timedelta(microseconds=1) * 1000
    call = Observation(instrumentor, end, end, model=record.text("model"))
    with suppress(BadInput):
        call.start -= min(values.rounded_count(record.attributes.get("duration_ms")), _DAY_IN_MS) * 10**6
    name_user(record)
    return call


def name_user(record: Record) -> None:
    """An agent's own `user.id` stands for an installation, and means nothing to an admin."""
    keys = ("user.email", "user.account_uuid", "user.account_id")
    for attributes in (record.attributes, record.resource.attributes):
        for key in keys:
            if key in attributes:
                record.attributes["user.id"] = attributes[key]
                return


def id_in_log(record: Record, session_key: str, *count_keys: str) -> str:
    """The counts are in the order in which the reader of the agent's log gives them."""
    counts = [values.optional(key, values.count, record.attributes.get(key)) or 0 for key in count_keys]
    return joining_id(record.text(session_key), *counts) if any(counts) else ""


def made_id(record: Record, call: Observation, *keys: str) -> str:
    """An id for an event that has none: a hash of its time and these attributes, exactly as they were given."""
    said = [call.status, call.end, *map(record.text, keys)]
    return f"{call.instrumentor}:{in_hex(fingerprint(said))}"
