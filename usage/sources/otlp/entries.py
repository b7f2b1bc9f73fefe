"""From the spans that saw one call to its priced entry, drafted before any lock is taken."""

from collections.abc import Iterable
from contextlib import suppress
from datetime import timedelta
from functools import lru_cache

import msgspec

from usage import exactjson, values
from usage.errors import BadInput
from usage.ledger.entry import Entry
from usage.metering.counts import Reading
from usage.metering.doubts import FALLBACK
from usage.models.calls import Source
from usage.pipeline import price_all
from usage.prices.store import current_book
from usage.sources.otlp.counts import largest
from usage.sources.otlp.labels import apply_labels
from usage.sources.otlp.reading import Delivery
from usage.sources.otlp.same_call import group_by_call
from usage.sources.otlp.span_tree import Family
from usage.sources.otlp.spans import CACHE_HIT, Labels, Observation, Span, trace_of

OTLP = Source.OTLP.value
_FILLED_FROM_ANY = (
    "provider",
    "model",
    "requested_model",
    "service_tier",
    "region",
    "refusal",
    "reported_cost_usd",
    "charged_usd",
    "response_id",
    "proxy_id",
    "request_id",
)


def entry_of(group: list[Span], family: Family, senders_tenant: str) -> Entry:
    """A sealed entry. The group's outermost span comes first, and gives the call its id, its time and its run."""
    outermost = group[0]
    start, end = outermost.observed.start, outermost.observed.end
    call = _merged([span.observed for span in group])
    entry = Entry(
        values.EPOCH + timedelta(microseconds=start // 1000),
        OTLP,
        outermost.key,
        provider=call.provider,
        model=call.requested_model,
        status=call.status,
        run_id=outermost.run_id,
        reported_cost_usd=call.reported_cost_usd,
        latency_ms=round((end - start) / 10**6) if end > start else None,
        metadata=_metadata(tuple(span.observed.instrumentor for span in group)),
    )
    reading = Reading(
        call.counts, call.model, call.service_tier, call.charged_usd, unread=call.unread, region=call.region
    )
    reading.doubt = call.doubt
    entry.take(reading)
    if call.refusal:
        entry.fragment = exactjson.dumps({"refusal": call.refusal})
    if call.status != CACHE_HIT:
        entry.response_id = call.response_id or call.proxy_id
    entry.alternate_id = _alternate_id(call, group)
    apply_labels(entry, _labels(group, family), senders_tenant)
    entry.seal()
    return entry


def _merged(calls: list[Observation]) -> Observation:
    if len(calls) == 1:
        return calls[0]
    # Among equals the innermost wins, which is nearest to the provider.
    *others, best = sorted(calls, key=_trust)
    merged = msgspec.structs.replace(best)
    for other in reversed(others):
        for field in _FILLED_FROM_ANY:
            if getattr(merged, field) in ("", None):
                setattr(merged, field, getattr(other, field))
        merged.doubt = merged.doubt or (other.doubt if other.doubt == FALLBACK else "")
        merged.counts = largest(merged.counts, other.counts)
        merged.unread = tuple(sorted({*merged.unread, *other.unread}))
    if merged.counts and best.counts:
        merged.counts = msgspec.structs.replace(merged.counts, input=best.counts.input, output=best.counts.output)
    return merged


def _trust(call: Observation) -> tuple[bool, bool, int, bool]:
    if call.counts is None:
        return False, call.exact, 0, False
    # The smaller of two inputs has left out the cache.
    return True, call.exact, call.counts.input, not call.output_runs_high


def _alternate_id(call: Observation, group: list[Span]) -> str:
    """Claude Code's events and Bedrock's logs know a call only by its request, and Langfuse only by its span."""
    if call.request_id and (call.provider == "aws" or not call.response_id):
        return call.request_id
    if call.id_in_log:
        return call.id_in_log
    traced = [span for span in group if not span.observed.event_id]
    of_langfuse = [span for span in traced if span.observed.instrumentor.startswith("langfuse")]
    if candidates := of_langfuse or traced:
        return candidates[0].key.partition(":")[2]
    return ""


def _labels(group: list[Span], family: Family) -> Labels:
    """Later ones win: the resources', then the ancestors', then the spans' own."""
    labels: Labels = {}
    for span in reversed(group):
        labels |= span.resource_labels
    for span in reversed(group):
        labels |= family.inherited_labels(span)
    for span in group:
        labels |= span.labels
    return labels


@lru_cache(maxsize=256)
def _metadata(instrumentors: tuple[str, ...]) -> str | None:
    names = sorted(set(filter(None, instrumentors)))[:10]
    if not names:
        return None
    return exactjson.dumps({"instrumentedBy": names})


class Drafts:
    def __init__(self, delivery: Delivery) -> None:
        self._sender = delivery.sender
        self._book = current_book()
        self._family = Family(delivery.spans)
        self._stored_traces: set[str] = set()
        self._entries: dict[tuple[str, ...], Entry] = {}
        for group in group_by_call(self._family):
            # A bad group is rejected later, when `entry` is asked for it.
            with suppress(BadInput):
                self._entries[keys_of(group)] = self._priced(group)

    @property
    def tenants(self) -> set[str]:
        return {entry.tenant for entry in self._entries.values()}

    def relate(self, family: Family, stored_keys: Iterable[str]) -> None:
        """From now on, a draft holds only if no span of its traces was stored before."""
        self._family = family
        self._stored_traces = set(map(trace_of, stored_keys))

    def entry(self, group: list[Span]) -> Entry:
        for span in group:
            if trace_of(span.key) in self._stored_traces or trace_of(span.parent) in self._stored_traces:
                return self._priced(group)
        return self._entries.get(keys_of(group)) or self._priced(group)

    def _priced(self, group: list[Span]) -> Entry:
        entry = entry_of(group, self._family, self._sender.tenant)
        entry.take_defaults(self._sender.default_user, self._sender.default_tags)
        entry.take_keys_user(self._sender.user)
        price_all([entry], self._book)
        return entry


def keys_of(group: list[Span]) -> tuple[str, ...]:
    return tuple(span.key for span in group)
