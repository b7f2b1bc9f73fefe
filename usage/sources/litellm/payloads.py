"""From one of LiteLLM's logs to an entry. A logger's payload and a row of the spend log say much the same."""

from contextlib import suppress
from datetime import datetime, timedelta
from decimal import Decimal
from typing import Any

from usage import exactjson, values
from usage.errors import BadInput, TooLarge, shown
from usage.hashing import fingerprint
from usage.ledger.entry import Entry
from usage.ledger.identity.ids import is_unique, with_digest
from usage.ledger.tags import usable_tags
from usage.metering import formats
from usage.metering.counts import Counts, Reading
from usage.metering.formats.fields import part
from usage.metering.fragment import CUT_SHORT
from usage.metering.parameters import requested_region, requested_tier
from usage.metering.regions import region_at
from usage.metering.tiers import BATCH, STANDARD
from usage.metering.usage_objects import objects
from usage.models.calls import Source, Status
from usage.models.tenants import DEFAULT_TENANT
from usage.sources.labels import usable_name
from usage.sources.litellm.responses import is_model_call, read_usage, team_slug, unwrapped_id
from usage.sources.rest.records import MAX_FRAGMENT, add_advisors

Log = dict[str, Any]

LITELLM = Source.LITELLM.value
_CACHE_HIT_MARK = "_cache_hit"
_COUNTS = ("prompt_tokens", "completion_tokens", "total_tokens")
_REQUEST_ID_HEADERS = ("llm_provider-request-id", "llm_provider-x-request-id", "llm_provider-x-amzn-requestid")
# These fetch a response that was made, and logged, before.
_LOOK_UPS = ("get_responses", "aget_responses", "cancel_responses", "acancel_responses")


def is_log(record: object) -> bool:
    if not isinstance(record, dict) or "startTime" not in record:
        return False
    return "call_type" in record or "custom_llm_provider" in record


def entry_from(log: object, tenant: str = "") -> Entry | None:
    """A sealed entry, or None for a log that is no call, such as a file's upload. `tenant` beats the log's team."""
    if not isinstance(log, dict):
        raise BadInput(f"a log must be a JSON object, not {shown(log)}")
    if not (log.get("id") or log.get("request_id")):
        raise BadInput("is required", "id")
    if "modelParameters" in log and isinstance(log.get("usage"), str):
        raise BadInput("this is the logger's old payload, which holds its usage as text; turn off generic_api_use_v1")
    metadata = _object(log, "metadata")
    entry = Entry(values.required("startTime", _time, log.get("startTime")), LITELLM, status=_status(log, metadata))
    entry.reported_cost_usd = _cost(log, entry.status)
    reading = _take_usage(entry, log, metadata)
    if not _is_call(entry, usable_name(log.get("call_type"))):
        return None
    _take_ids(entry, log, metadata)
    _take_labels(entry, log, metadata)
    entry.tenant = tenant or _team(log, metadata)
    entry.latency_ms = _latency(entry.called_at, log)
    entry.source_updated_at = entry.called_at
    if "id" in log:
        # A payload knows more than the row that is made from it, so it counts as the later copy, and is kept.
        entry.source_updated_at += timedelta(seconds=1)
    entry.seal()
    add_advisors(entry, reading)
    return entry


def _decoded(log: Log, field: str) -> object:
    """In a dump of the table, objects and lists are JSON text."""
    value = log.get(field)
    if not (isinstance(value, str) and value.startswith(("{", "["))):
        return value
    try:
        return exactjson.loads_inner(value, may_hold_embeddings=field == "response")
    except TooLarge as error:
        raise error.within(field) from None
    except BadInput:
        return value


def _object(log: Log, field: str) -> Log:
    decoded = _decoded(log, field)
    return decoded if isinstance(decoded, dict) else {}


def _time(value: object) -> datetime:
    """A payload has seconds since 1970, and a row has text."""
    try:
        seconds = values.number(value)
    except BadInput:
        return values.moment(value)
    if seconds >= values.LATEST.timestamp():
        raise BadInput(f"must be seconds since 1970, not {shown(value)}")
    return values.moment(values.EPOCH + timedelta(microseconds=round(seconds * 10**6)))


def _latency(start: datetime, log: Log) -> int | None:
    with suppress(BadInput):
        return max(round((_time(log.get("endTime")) - start) / timedelta(milliseconds=1)), 0)
    return None


def _status(log: Log, metadata: Log) -> str:
    if log.get("status") == "failure" or metadata.get("status") == "failure":
        return Status.ERROR.value
    if log.get("cache_hit") in (True, "True", "true", "TRUE", "t"):
        return Status.CACHE_HIT.value
    return Status.OK.value


def _cost(log: Log, status: str) -> Decimal | None:
    field = "response_cost" if "response_cost" in log else "spend"
    cost = values.optional(field, values.money, log.get(field))
    # LiteLLM also writes zero for a model that it has no price for.
    if cost == 0 and status == Status.OK:
        return None
    return cost


def _take_usage(entry: Entry, log: Log, metadata: Log) -> Reading:
    response = _object(log, "response")
    entry.provider = usable_name(log.get("custom_llm_provider")).lower()
    entry.model = usable_name(log.get("model"))
    if log.get("call_type") in ("retrieve_batch", "aretrieve_batch"):
        entry.service_tier = BATCH
    else:
        entry.service_tier = requested_tier(part(log, "model_parameters")) or STANDARD
    breakdown = part(log, "cost_breakdown") or part(metadata, "cost_breakdown")
    entry.region = _region(log, breakdown)
    tier = response.get("service_tier") or breakdown.get("service_tier")
    usage = _usage(log, metadata, response)
    try:
        beside = {"service_tier": tier, "output": response.get("output")} | _refusal(entry, response)
        fragment, reading = read_usage(usage, entry.provider, entry.model, **beside)
    except BadInput as error:
        raise error.within("metadata.usage_object") from None
    # A failure has zero counts, and so has a call that is paid by the image or the second.
    if reading.counts == Counts() or reading.counts is None:
        reading.counts, reading.service_tier = None, reading.service_tier or STANDARD
    else:
        if entry.status == Status.ERROR:
            # A stream that broke off, or whose caller left, is logged with the tokens that had arrived.
            fragment[CUT_SHORT] = True
            reading = formats.read(fragment, entry.model)
        entry.fragment = exactjson.dumps(fragment)
    if len(entry.fragment) > MAX_FRAGMENT:
        raise BadInput(f"is larger than {MAX_FRAGMENT // 1024} KB", "metadata.usage_object")
    reading.model = reading.model or _model_that_answered(entry, log, metadata, response)
    entry.take(reading)
    return reading


def _region(log: Log, breakdown: Log) -> str:
    stated = _first(breakdown.get("data_residency"), breakdown.get("vertex_location"), log.get("vertex_location"))
    stated = stated or requested_region(part(log, "model_parameters"))
    return stated.lower() or region_at(_first(log.get("api_base"), part(log, "hidden_params").get("api_base")))


def _refusal(entry: Entry, response: Log) -> Log:
    """Why Claude stopped, in its own terms. In OpenAI's form a refusal ends with `content_filter`."""
    for choice in objects(response.get("choices")):
        if choice.get("finish_reason") in ("content_filter", "refusal") and "claude" in entry.model:
            details = part(part(choice, "message"), "provider_specific_fields").get("stop_details")
            return {"stop_reason": "refusal", "stop_details": details}
    return {key: response.get(key) for key in ("stop_reason", "stop_details")}


def _usage(log: Log, metadata: Log, response: Log) -> Log:
    """The columns have only the totals. The cache and reasoning counts are in an object whose place has changed."""
    for usage in (part(metadata, "usage_object"), part(response, "usage")):
        if any(usage.get(count) for count in (*_COUNTS, "input_tokens")):
            return usage
    totals = {count: values.optional(count, values.count, log.get(count)) for count in _COUNTS}
    return part(metadata, "additional_usage_values") | totals


def _model_that_answered(entry: Entry, log: Log, metadata: Log, response: Log) -> str:
    # The proxy may answer under the alias that its caller asked for.
    if response.get("model") and response["model"] != log.get("model_group"):
        return usable_name(response["model"])
    if entry.provider == "azure":
        # `model` is then the name of a deployment.
        priced_as = part(log, "model_map_information") or part(metadata, "model_map_information")
        return usable_name(priced_as.get("model_map_key"))
    return ""


def _is_call(entry: Entry, call_type: str) -> bool:
    if call_type in _LOOK_UPS:
        return False
    return is_model_call(call_type) or not call_type or bool(entry.counts or entry.reported_cost_usd)


def _take_ids(entry: Entry, log: Log, metadata: Log) -> None:
    given = log.get("id") or log.get("request_id")
    entry.external_id = values.required("id", usable_name, given)
    call_id = _first(log.get("litellm_call_id"), metadata.get("litellm_call_id"))
    if entry.status == Status.CACHE_HIT:
        # A cache hit's id is the first call's id plus a time, which differs between the payload and the row.
        first_id, mark, time = str(given).partition(_CACHE_HIT_MARK)
        if call_id or not mark:
            time = f":{call_id or entry.called_at.isoformat()}"
        entry.external_id = usable_name(f"{first_id}{_CACHE_HIT_MARK}{time}")
        return
    entry.response_id = unwrapped_id(given)
    if not is_unique(entry.external_id):
        digest = fingerprint(call_id or entry.called_at.isoformat(timespec="milliseconds"))
        entry.external_id = entry.alternate_id = with_digest(entry.response_id, digest)
        return
    # Each look at a batch or another finished job is logged with its usage, and must still count once.
    if call_id and is_model_call(usable_name(log.get("call_type")) or "completion"):
        entry.source_id_hash = fingerprint(call_id)
    if entry.response_id != entry.external_id:
        # The proxy's caller was given the wrapped id.
        entry.alternate_id = entry.external_id
    else:
        headers = part(part(log, "hidden_params"), "additional_headers")
        entry.alternate_id = _first(*map(headers.get, _REQUEST_ID_HEADERS))


def _take_labels(entry: Entry, log: Log, metadata: Log) -> None:
    tags = _tags(_decoded(log, "request_tags"))
    entry.skill_id = _first(tags.pop("costtracker.skill", ""), metadata.get("user_api_key_alias"))
    entry.phase = _first(tags.pop("costtracker.phase", ""))
    entry.tags = usable_tags(tags)
    entry.run_id = _first(log.get("trace_id"))
    entry.case_id = _first(log.get("session_id"), part(metadata, "requester_metadata").get("session_id"))
    # Without the proxy, the user is only among the request's parameters.
    in_request = part(log, "model_parameters").get("user")
    entry.user_id = _first(log.get("end_user"), metadata.get("user_api_key_end_user_id"), in_request)
    details = {
        "callType": _first(log.get("call_type")),
        "modelGroup": _first(log.get("model_group")),
        "errorCode": _first((part(log, "error_information") or part(metadata, "error_information")).get("error_code")),
    }
    if stated := {name: text for name, text in details.items() if text}:
        entry.metadata = exactjson.dumps(stated)


def _tags(request_tags: object) -> dict[str, str]:
    """LiteLLM's tags are plain text, by custom "key:value". It adds some of its own for the user agent."""
    tags: dict[str, str] = {}
    for tag in request_tags if isinstance(request_tags, list) else ():
        key, colon, value = usable_name(tag).partition(":")
        if key and key != "User-Agent":
            tags.setdefault(key.strip(), value.strip() if colon else "true")
    return tags


def _team(log: Log, metadata: Log) -> str:
    names = (
        metadata.get("user_api_key_team_alias"),
        metadata.get("team_alias"),
        metadata.get("user_api_key_team_id"),
        log.get("team_id"),
        metadata.get("team_id"),
    )
    return team_slug(names) or DEFAULT_TENANT


def _first(*candidates: object) -> str:
    for candidate in candidates:
        if name := usable_name(candidate):
            return name
    return ""
