"""Which spans saw the same call.

The answer depends only on which spans there are, never on the order in which they came: every pair that could be one
call is listed, and the surest pairs are joined first.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator

from usage.metering.counts import Counts
from usage.sources.otlp.counts import uncached_input
from usage.sources.otlp.span_tree import Family
from usage.sources.otlp.spans import CACHE_HIT, ERROR, WITHIN_TRACE, Observation, Span

MAX_NEIGHBOURS = 200
"""Each span is compared with at most this many later spans that have the same input count."""
MAX_EXTRA_OUTPUT = 10
"""By how many tokens an output that is known to run high may exceed its twin's."""

Pair = tuple[Span, Span]


class _Group:
    """The spans that have been joined, and what they say between them, so that comparing two groups reads no span."""

    def __init__(self, span: Span) -> None:
        call = span.observed
        self.spans = [span]
        self.witnesses = {call.witness}
        self.places = {(call.witness, span.parent)}
        self.tenants = _if_any(_own_tenant(span))
        self.responses = _if_any(call.response_id)
        self.requests = _if_any(call.request_id)
        self.requests_without_response = set() if call.response_id else _if_any(call.request_id)

    def take_in(self, other: "_Group") -> None:
        self.spans += other.spans
        self.witnesses |= other.witnesses
        self.places |= other.places
        self.tenants |= other.tenants
        self.responses |= other.responses
        self.requests |= other.requests
        self.requests_without_response |= other.requests_without_response


def group_by_call(family: Family) -> list[list[Span]]:
    """Each group is the spans of one call, the outermost first."""
    spans = sorted(family.calls(), key=_outermost_first)
    groups: dict[str, _Group] = {}
    long_ids, short_ids = _sharing_an_id(spans)
    _join(groups, _with_long_id(long_ids, groups), _may_share_a_call)
    _join(groups, sorted(_with_short_id(short_ids), key=_closeness), _have_different_witnesses)
    _join(groups, sorted(_nested(spans, family), key=_closeness), _may_nest)
    _join(groups, sorted(_alike(spans), key=_closeness), _have_different_witnesses)
    calls: dict[_Group | str, list[Span]] = defaultdict(list)
    for span in spans:
        calls[groups.get(span.key, span.key)].append(span)
    return list(calls.values())


def _outermost_first(span: Span) -> tuple[int, int, str]:
    call = span.observed
    return call.start, -call.end, span.key


def _join(groups: dict[str, _Group], pairs: Iterable[Pair], allows: Callable[[_Group, _Group], bool]) -> None:
    """Most spans are in no pair, and never get a group."""
    for pair in pairs:
        for span in pair:
            if span.key not in groups:
                groups[span.key] = _Group(span)
        ours, theirs = groups[pair[0].key], groups[pair[1].key]
        if ours is theirs or not allows(ours, theirs):
            continue
        if len(ours.spans) < len(theirs.spans):
            ours, theirs = theirs, ours
        ours.take_in(theirs)
        for span in theirs.spans:
            groups[span.key] = ours


def _buckets(spans: list[Span], key_of: Callable[[Span], Hashable]) -> list[list[Span]]:
    buckets = defaultdict(list)
    for span in spans:
        if key := key_of(span):
            buckets[key].append(span)
    return [bucket for bucket in buckets.values() if len(bucket) > 1]


def _sharing_an_id(spans: list[Span]) -> tuple[list[list[Span]], list[list[Span]]]:
    """The buckets of spans that share a long id, and of those that share a short one."""
    long_ids: list[list[Span]] = []
    short_ids: list[list[Span]] = []
    for bucket in _buckets(spans, lambda span: span.shared_id):
        (short_ids if bucket[0].shared_id.startswith(WITHIN_TRACE) else long_ids).append(bucket)
    return long_ids, short_ids


def _neighbours(buckets: list[list[Span]]) -> Iterator[tuple[Span, list[Span]]]:
    for bucket in buckets:
        for place, first in enumerate(bucket, 1):
            yield first, bucket[place : place + MAX_NEIGHBOURS]


def _with_long_id(buckets: list[list[Span]], groups: dict[str, _Group]) -> Iterator[Pair]:
    """Leaves out the pairs that have been joined meanwhile."""
    for first, later in _neighbours(buckets):
        ours = groups.get(first.key)
        for second in later:
            if ours is not None and groups.get(second.key) is ours:
                continue
            if not _id_was_reused(first.observed, second.observed):
                yield first, second


def _with_short_id(buckets: list[list[Span]]) -> Iterator[Pair]:
    for first, later in _neighbours(list(filter(_has_several_witnesses, buckets))):
        for second in later:
            if _witness(first) != _witness(second) and not _id_was_reused(first.observed, second.observed):
                yield first, second


def _id_was_reused(first: Observation, second: Observation) -> bool:
    """Some servers give many responses the same id."""
    if first.counts is None or second.counts is None or first.counts.input == second.counts.input:
        return False
    return first.instrumentor == second.instrumentor or not _overlap(first, second)


def _nested(spans: list[Span], family: Family) -> Iterator[Pair]:
    """A call and the nearest one above it. They may be of two services, such as an app and its proxy."""
    for inner in spans:
        outer = family.call_above(inner)
        if outer is None:
            continue
        # Farther down in one library's spans, it is a call that a tool made.
        is_close = inner.parent == outer.key or inner.observed.instrumentor != outer.observed.instrumentor
        if is_close and _repeats(outer.observed, inner.observed):
            yield outer, inner


def _repeats(outer: Observation, inner: Observation) -> bool:
    if CACHE_HIT in (outer.status, inner.status):
        return False
    if outer.counts and inner.counts:
        return _inputs_agree(outer.counts, inner.counts) and _outputs_agree(outer, inner)
    return outer.status == inner.status and _models_agree(outer, inner)


def _inputs_agree(first: Counts, second: Counts) -> bool:
    """A span written by hand often has Anthropic's own `input_tokens`, which leaves out the cache."""
    return first.input in (second.input, uncached_input(second)) or second.input == uncached_input(first)


def _outputs_agree(first: Observation, second: Observation) -> bool:
    if first.counts is None or second.counts is None:
        return True
    extra = first.counts.output - second.counts.output
    higher = first if extra > 0 else second
    return extra == 0 or (higher.output_runs_high and abs(extra) <= MAX_EXTRA_OUTPUT)


def _alike(spans: list[Span]) -> Iterator[Pair]:
    """Pairs of one service's spans that overlap in time, and have equal counts or both failed."""
    if not _has_several_witnesses(spans):
        return
    for first, later in _neighbours(_buckets(spans, lambda span: span.likeness)):
        for second in later:
            if second.observed.start > first.observed.end:
                break
            if _witness(first) != _witness(second) and _look_alike(first.observed, second.observed):
                yield first, second


def _look_alike(first: Observation, second: Observation) -> bool:
    if not (_overlap(first, second) and _outputs_agree(first, second)):
        return False
    if first.counts is None and first.status == ERROR:
        return _models_agree(first, second)
    # One may name a deployment and the other its model, so different names alone do not tell two calls apart.
    return _models_agree(first, second) or not _differ(first.provider, second.provider)


def _overlap(first: Observation, second: Observation) -> bool:
    if first.start == first.end or second.start == second.end:
        return first.start <= second.end and second.start <= first.end
    return first.start < second.end and second.start < first.end


def _models_agree(first: Observation, second: Observation) -> bool:
    """One span may name the alias, and the other the dated model or the provider too."""
    ours = (first.model or first.requested_model).lower()
    theirs = (second.model or second.requested_model).lower()
    return ours in theirs or theirs in ours


def _closeness(pair: Pair) -> tuple[object, ...]:
    """Two instrumentors wrap one another, so their spans of a call lie one within the other, and close."""
    first, second = pair[0].observed, pair[1].observed
    starts, ends = first.start - second.start, first.end - second.end
    crossed = starts * ends > 0
    return crossed, pair[0].run_id != pair[1].run_id, abs(starts) + abs(ends), pair[0].key, pair[1].key


def _witness(span: Span) -> str:
    return span.observed.witness


def _has_several_witnesses(spans: list[Span]) -> bool:
    return len(set(map(_witness, spans))) > 1


def _differ(first: str, second: str) -> bool:
    return bool(first and second and first != second)


def _if_any(value: str | None) -> set[str]:
    return {value} if value else set()


def _own_tenant(span: Span) -> str | None:
    labels = span.resource_labels | span.labels
    return labels.get("costtracker.tenant") or labels.get("tenant")


def _any_differ(ours: set[str], theirs: set[str]) -> bool:
    return bool(ours and theirs) and (len(ours) > 1 or ours != theirs)


def _may_share_a_call(ours: _Group, theirs: _Group) -> bool:
    """Request ids tell two spans apart unless both have a response id."""
    return not (
        _any_differ(ours.responses, theirs.responses)
        or _any_differ(ours.tenants, theirs.tenants)
        or _any_differ(ours.requests_without_response, theirs.requests)
        or _any_differ(ours.requests, theirs.requests_without_response)
    )


def _may_nest(outer: _Group, inner: _Group) -> bool:
    """Of several attempts below one span, only one is that span's call."""
    return outer.places.isdisjoint(inner.places) and _may_share_a_call(outer, inner)


def _have_different_witnesses(ours: _Group, theirs: _Group) -> bool:
    return ours.witnesses.isdisjoint(theirs.witnesses) and _may_share_a_call(ours, theirs)
