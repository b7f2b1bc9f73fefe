"""What we keep of a span: its ids, its labels and, if it traced a call, what it said of that."""

from decimal import Decimal

import msgspec

from usage.hashing import fingerprint
from usage.ledger.identity.ids import is_unique
from usage.metering.counts import Counts
from usage.models.calls import Status

OK, ERROR, CACHE_HIT = Status.OK.value, Status.ERROR.value, Status.CACHE_HIT.value

WITHIN_TRACE = "~"
"""Marks a shared id that is too short to mean anything outside its trace, as Ollama's are."""

Labels = dict[str, str]
NO_LABEL = ""
"""The label of an attribute that gives none, although its key looks like one of the app's own."""


class Observation(msgspec.Struct, gc=False, omit_defaults=True):
    """One instrumentor's account of a call. A dialect fills in what it can."""

    instrumentor: str
    start: int
    """In nanoseconds since 1970, like `end`."""
    end: int
    status: str = OK
    provider: str = ""
    model: str = ""
    requested_model: str = ""
    service_tier: str = ""
    region: str = ""
    counts: Counts | None = None
    unread: tuple[str, ...] = ()
    reported_cost_usd: Decimal | None = None
    charged_usd: Decimal | None = None

    response_id: str = ""
    proxy_id: str = ""
    """A response id that a proxy may have made up. Two that differ can still be of one call."""
    request_id: str = ""
    event_id: str = ""
    """For a log event, which has no span id: what tells it from every other."""

    exact: bool = False
    """Whether the provider's own SDK gave the counts, which then beat another instrumentor's."""
    output_runs_high: bool = False
    """Whether the library adds the few tokens that a stream's first event announces to those of the last."""
    may_be_wrapper: bool = False
    """Whether the span's kind is unstated. It is then a call only if none of its children is."""
    usage_expected: bool = True
    """False where a library is known to write a second span that has the usage."""
    doubt: str = ""
    refusal: str = ""
    """The category of Claude's refusal, if the call ended in one."""
    id_in_log: str = ""
    """What a coding agent's own log knows the call by. Two events that have the same are still two calls."""

    @property
    def witness(self) -> str:
        """Names a group of spans that report each call once. A library's unmarked spans are a group apart."""
        if self.may_be_wrapper:
            return f"{self.instrumentor} (unmarked)"
        return self.instrumentor

    @property
    def has_id(self) -> bool:
        return bool(self.response_id or self.proxy_id or self.request_id or self.event_id)


class Placement(msgspec.Struct, frozen=True, gc=False, array_like=True):
    """The call in the ledger that a span is counted in."""

    tenant: str
    external_id: str
    content_hash: int
    spans: tuple[str, ...]
    """The keys of all the spans that saw the call, if there are several. Of many, only the first lists the others."""


class Total(msgspec.Struct, frozen=True, gc=False, array_like=True):
    """The sum of some calls' counts."""

    calls: int = 0
    input: int = 0
    uncached_input: int = 0
    output: int = 0


class Span(msgspec.Struct, gc=False, omit_defaults=True):
    key: str
    """The trace id and the span id."""
    parent: str = ""
    run_id: str = ""
    labels: Labels = {}
    resource_labels: Labels = {}
    call: Observation | None = None
    shared_id: str = ""
    """The id by which another instrumentor's account of the call is found."""
    likeness: int | None = None
    """Equal for the spans of one service that have the same input count, and for its failures."""
    placement: Placement | None = None
    erased: bool = False
    """Whether a user's id was taken out of the span's labels."""
    below: dict[str, Total] | None = None
    """For a call with many spans below it: by witness, the total of the calls that have it as the nearest above."""

    def outranks(self, copy: "Span") -> bool:
        """Whether a stored span stays as it is when this copy of it arrives."""
        return self.erased or self._says_the_same_as(copy) or (self.has_counts and not copy.has_counts)

    def _says_the_same_as(self, other: "Span") -> bool:
        mine = self.parent, self.labels, self.resource_labels, self.call
        return mine == (other.parent, other.labels, other.resource_labels, other.call)

    @property
    def observed(self) -> Observation:
        assert self.call is not None
        return self.call

    @property
    def has_counts(self) -> bool:
        return bool(self.call and self.call.counts)

    def take_call(self, call: Observation, run_id: str, resource_labels: Labels) -> None:
        self.call, self.run_id, self.resource_labels = call, run_id, resource_labels
        # A cache hit replays the response of the call that it saves, id and all.
        if call.status == CACHE_HIT:
            return
        self.shared_id = call.response_id or call.proxy_id or call.request_id
        if self.shared_id and not is_unique(self.shared_id):
            self.shared_id = f"{WITHIN_TRACE}{run_id}:{self.shared_id}"
        service = resource_labels.get("service")
        if call.counts:
            self.likeness = fingerprint([service, call.counts.input])
        elif call.status == ERROR:
            self.likeness = fingerprint([service])


def trace_of(key: str) -> str:
    return key.partition(":")[0]
