from collections.abc import Iterable, Mapping
from datetime import datetime
from decimal import Decimal

import msgspec

from usage import exactjson
from usage.errors import BadInput
from usage.hashing import fingerprint
from usage.ledger.tags import decoded_tags, usable_tags
from usage.metering.book import PriceBook
from usage.metering.cost import ZERO, Rates
from usage.metering.counts import Counts, Reading
from usage.metering.formats import reported_parts
from usage.metering.gateway_names import GATEWAYS, called_profile
from usage.metering.pricing import agrees, is_disputed, is_gateways_estimate, rates_for, seller_of
from usage.metering.refusals import refusal_before_output
from usage.metering.tiers import STANDARD, served_tier
from usage.models.calls import CostBasis, Status, UnpricedReason, own_run_id

# Skill, phase, provider and model are the key of a daily total, and an index entry holds about 2,700 bytes.
MAX_NAME_BYTES = 2500
# Skill, provider and model take 2,400 bytes at most, and a character takes up to four.
_PHASE_THAT_FITS = 24
DRY_RUN = -1
"""The `job_id` of the calls that a preview stores and rolls back."""
# Plain strings are faster than enum members, and these are compared and written for every call.
_OK, _CACHE_HIT = Status.OK.value, Status.CACHE_HIT.value
_PROVIDER, _PRICE_BOOK, _REPORTED = CostBasis.PROVIDER.value, CostBasis.PRICE_BOOK.value, CostBasis.REPORTED.value


class Entry(msgspec.Struct, gc=False, omit_defaults=True):
    """A row of the calls table, without the cost of a model instance. JSON columns hold their text.

    A source fills in what it knows, then calls `seal`, and then `price` or `settle`.
    """

    called_at: datetime
    source: str
    external_id: str = ""
    id: int = 0
    tenant_id: int = 0
    content_hash: int = 0
    usage_hash: int = 0
    stored_at: datetime | None = None
    source_updated_at: datetime | None = None

    provider: str = ""
    model: str = ""
    requested_model: str = ""
    service_tier: str = STANDARD
    status: str = _OK
    skill_id: str = ""
    run_id: str = ""
    phase: str = ""
    step_name: str = ""
    case_id: str = ""
    user_id: str = ""
    request_id: str = ""
    reservation_id: str = ""

    input_tokens: int | None = None
    output_tokens: int | None = None
    cache_read_tokens: int = 0
    cache_write_tokens: int = 0
    cache_write_1h_tokens: int = 0
    reasoning_tokens: int = 0
    web_searches: int = 0
    other_units: str | None = None

    cost_usd: Decimal | None = None
    cost_input_usd: Decimal | None = None
    cost_output_usd: Decimal | None = None
    cache_savings_usd: Decimal | None = None
    reported_cost_usd: Decimal | None = None
    cost_basis: str = ""
    unpriced_reason: str = ""
    rate_card_id: int | None = None

    approximate: bool = False
    impossible_counts: bool = False
    incomplete: bool = False
    model_assumed: bool = False
    superseded: bool = False
    truncated: bool | None = None

    latency_ms: int | None = None
    prompt_chars: int | None = None
    response_chars: int | None = None
    payload_summary: str | None = None
    metadata: str | None = None
    recommendations: str | None = None
    fragment: str = ""

    # The next four fields are not columns.
    tenant: str = ""
    """The tenant's slug."""
    time_assumed: bool = False
    """Whether the source gave no time. `called_at` is then ours, and is left out of the content hash."""
    rates: Rates | None = None
    advisors: tuple["Entry", ...] = ()
    """Further calls that the same response reported. They are stored, replaced and removed with this one."""

    # Released programs may pass the fields above by position, so each new column goes at the end.
    response_id: str = ""
    alternate_id: str = ""
    """A provider's request id, or the id of the span that traced the call."""
    tags: str | None = None
    unread_fields: str | None = None
    list_cost_usd: Decimal | None = None
    job_id: int | None = None
    estimated_cost_usd: Decimal | None = None
    estimated_tokens: int | None = None
    region: str = ""
    requests: int | None = None
    provider_assumed: bool | None = False
    source_id_hash: int | None = None
    """A hash of the source's own id, for a call named after its response id. Unlike that id, it never repeats."""
    doubt: str = ""
    disputed: bool = False
    other_sources: str = ""
    """Of a joined call, the sources that it is not listed under, with spaces between."""
    from_users_key: bool = False
    """Not a column. Whether a user's own key sent it, so that it may change no call of another user's."""

    @property
    def counts(self) -> Counts | None:
        if self.input_tokens is None or self.output_tokens is None:
            return None
        return Counts(
            self.input_tokens,
            self.output_tokens,
            self.cache_read_tokens,
            self.cache_write_tokens,
            self.cache_write_1h_tokens,
            self.reasoning_tokens,
            self.web_searches,
            exactjson.loads(self.other_units) if self.other_units else None,
        )

    @property
    def named_run_id(self) -> str:
        """The run as the source named it, or "" for a call that is a run of its own."""
        return "" if self.run_id.startswith(own_run_id(self.source, "")) else self.run_id

    @property
    def refusal(self) -> str:
        return refusal_before_output(self.fragment, self.output_tokens)

    def set_counts(self, counts: Counts) -> None:
        self.input_tokens = counts.input
        self.output_tokens = counts.output
        self.cache_read_tokens = counts.cache_read
        self.cache_write_tokens = counts.cache_write
        self.cache_write_1h_tokens = counts.cache_write_1h
        self.reasoning_tokens = counts.reasoning
        self.web_searches = counts.web_searches
        self.other_units = exactjson.dumps(counts.other) if counts.other else None
        self.impossible_counts = counts.impossible

    def take(self, reading: Reading) -> None:
        """Adopt what the response says. Its model and service tier beat the requested ones."""
        if reading.counts:
            self.set_counts(reading.counts)
            self.incomplete, self.doubt = reading.incomplete, reading.doubt
        # Counts that the caller gave beside a response replace the response's own, whatever it holds.
        if reading.counts or (reading.unread and self.input_tokens is None):
            self.unread_fields = exactjson.dumps(sorted(reading.unread)) if reading.unread else None
        self.region = reading.region or self.region
        self.requests = reading.requests or self.requests
        self.response_id = self.response_id or reading.response_id
        if reading.model:
            self._take_model(reading.model)
        self.service_tier = served_tier(self.service_tier, reading.service_tier)
        if reading.charged_usd is not None:
            self.cost_usd, self.cost_basis = reading.charged_usd, _PROVIDER

    def _take_model(self, answered: str) -> None:
        if answered != self.model and not (self.model_assumed or self.requested_model):
            self.requested_model = self.model
        self.model, self.model_assumed = answered, False
        if profile := called_profile(self.requested_model, answered):
            self.model, self.requested_model = profile, ""

    def seal(self) -> None:
        """Hash what the source said, before any default or price is filled in."""
        if not self._has_room_for(self.skill_id):
            raise BadInput(f"the skill, phase, provider and model together take more than {MAX_NAME_BYTES:,} bytes")
        values = msgspec.structs.astuple(self)
        usage: list[object] = [
            self.provider,
            self.model,
            self.service_tier,
            self.status,
            values[_COUNTS],
            self.cost_usd,
        ]
        content: list[object] = [None if self.time_assumed else self.called_at, values[_CONTENT]]
        # Left out when empty, so that a call without them keeps the hash that release 0.1 stored.
        if self.response_id or self.alternate_id or self.tags or self.unread_fields:
            content.append([self.response_id, self.alternate_id, self.tags, self.unread_fields])
        if self.region or self.requests:
            usage.append([self.region, self.requests])
            content.append([self.region, self.requests])
        if self.doubt or self.refusal:
            usage.append([self.doubt, self.refusal])
            content.append(self.doubt)
        self.usage_hash, self.content_hash = fingerprint(usage), fingerprint(content)
        self.run_id = self.run_id or own_run_id(self.source, self.external_id)

    def _has_room_for(self, skill_id: str) -> bool:
        names = skill_id + self.phase + self.provider + self.model
        return names.isascii() or len(names.encode()) <= MAX_NAME_BYTES

    def fit_names(self) -> None:
        """Shorten the phase, which matters least, if names from different sources are too long together."""
        if not self._has_room_for(self.skill_id):
            self.phase = f"{self.phase[:_PHASE_THAT_FITS]}…"

    def take_spender(
        self, user_id: str, skill_id: str, case_id: str = "", run_id: str = "", tags: Mapping[str, str] | None = None
    ) -> None:
        """Fill in the labels of the call's reservation, or the call would escape their budgets."""
        for call in (self, *self.advisors):
            call.user_id = call.user_id or user_id
            call.case_id = call.case_id or case_id
            call.run_id = call.named_run_id or run_id or call.run_id
            call.tags = _with_missing_tags(call.tags, tags or {})
            if not call.skill_id and call._has_room_for(skill_id):
                call.skill_id = skill_id

    def take_unread(self, names: Iterable[str]) -> None:
        """Note on a sealed entry the counts that lay beside its own, and were not read."""
        self.unread_fields = exactjson.dumps(sorted({*exactjson.loads(self.unread_fields or "[]"), *names}))
        self._seal_again()

    def take_defaults(self, user_id: str, tags: Mapping[str, str]) -> None:
        """Give a sealed entry this user, and each of these tags, unless it has its own."""
        own_tags = decoded_tags(self.tags)
        missing = {key: value for key, value in tags.items() if key not in own_tags}
        self._relabel(self.user_id or user_id, usable_tags(own_tags | missing) if missing else self.tags)

    def take_keys_user(self, user_id: str) -> None:
        """Make a sealed entry the call of the user that its key is bound to, if there is one."""
        if user_id:
            self._relabel(user_id, self.tags)
            for call in (self, *self.advisors):
                call.from_users_key = True

    def _relabel(self, user_id: str, tags: str | None) -> None:
        if (user_id, tags) == (self.user_id, self.tags):
            return
        self.user_id, self.tags = user_id, tags
        self._seal_again()
        for advisor in self.advisors:
            advisor.user_id, advisor.tags = user_id, tags
            advisor.seal()

    def _seal_again(self) -> None:
        self.run_id = self.named_run_id
        self.seal()

    def price(self, book: PriceBook) -> None:
        """Set the cost from the price in force at the call's time."""
        if not self.provider or self.provider in GATEWAYS:
            self.provider_assumed = True
        self.provider = seller_of(self, book)
        if self.cost_basis == _PROVIDER and is_gateways_estimate(self):
            if self.reported_cost_usd is None:
                self.reported_cost_usd = self.cost_usd
            self.cost_basis = ""
        units = exactjson.loads(self.other_units) if self.other_units else {}
        self.settle(rates_for(self, book, self.provider, self.tenant, units))
        stated, cost = self.reported_cost_usd, self.cost_usd
        if stated is not None and cost is not None and self.cost_basis == _PRICE_BOOK and not agrees(cost, stated):
            counts = self.counts if self.status != _CACHE_HIT else None
            self.disputed = counts is not None and is_disputed(self, book, self.tenant, counts, stated)

    def settle(self, rates: Rates | None, reason: str = UnpricedReason.NO_PRICE.value) -> None:
        """Choose the cost that counts: the provider's charge, else that at these rates, else the source's estimate."""
        if rates and rates.listed and self.cost_basis == _PROVIDER:
            rates = rates.listed
        counts = self.counts if rates else None
        cost = rates.cost(counts) if rates and counts else None
        self.rates = rates if cost else None
        self.rate_card_id = self.rates.id if self.rates else None
        self.cache_savings_usd = cost.cache_savings if cost else None
        self.cost_input_usd = self.cost_output_usd = self.list_cost_usd = None
        self.approximate, self.disputed, self.unpriced_reason = False, False, ""
        if self.status == _CACHE_HIT:
            self.cache_savings_usd = cost.total if cost else None
            self.cost_usd = self.cost_input_usd = self.cost_output_usd = ZERO
            self.cost_basis = _PRICE_BOOK
        elif self.cost_basis == _PROVIDER:
            pass
        elif cost:
            self.cost_usd, self.cost_input_usd, self.cost_output_usd, _, self.approximate = cost
            self.cost_basis = _PRICE_BOOK
            if rates and rates.listed and counts and (list_cost := rates.listed.cost(counts)):
                self.list_cost_usd = list_cost.total
        elif self.reported_cost_usd is not None:
            self.cost_usd, self.cost_basis = self.reported_cost_usd, _REPORTED
            self.cost_input_usd, self.cost_output_usd = reported_parts(self.fragment)
        else:
            self.cost_usd, self.cost_basis = None, ""
            self.unpriced_reason = self._missing() or reason
        if self.unread_fields and self.cost_basis and self.status != _CACHE_HIT:
            self.approximate = True

    def _missing(self) -> str:
        if self.input_tokens is None:
            return UnpricedReason.NO_USAGE.value
        return "" if self.model else UnpricedReason.NO_MODEL.value


def _with_missing_tags(encoded: str | None, tags: Mapping[str, str]) -> str | None:
    if not tags:
        return encoded
    own = decoded_tags(encoded)
    missing = {key: value for key, value in tags.items() if key not in own}
    return usable_tags(own | missing) if missing else encoded


_FIELDS = Entry.__struct_fields__
NOT_COLUMNS = ("tenant", "time_assumed", "rates", "advisors", "from_users_key")
COLUMNS = tuple(field for field in _FIELDS if field not in NOT_COLUMNS)
JSON_COLUMNS = frozenset({"other_units", "payload_summary", "metadata", "recommendations", "tags", "unread_fields"})
# Stored hashes cover these two spans of fields.
_COUNTS = slice(_FIELDS.index("input_tokens"), _FIELDS.index("other_units") + 1)
_CONTENT = slice(_FIELDS.index("provider"), _FIELDS.index("fragment") + 1)

COST_COLUMNS = (
    "cost_usd",
    "list_cost_usd",
    "cost_input_usd",
    "cost_output_usd",
    "cache_savings_usd",
    "cost_basis",
    "rate_card_id",
    "approximate",
    "disputed",
)
"""The columns that follow from the rates that a call pays."""

PRICED_COLUMNS = (
    "provider",
    "model",
    "requested_model",
    "model_assumed",
    "service_tier",
    *_FIELDS[_COUNTS],
    "impossible_counts",
    "incomplete",
    "cost_usd",
    "cost_input_usd",
    "cost_output_usd",
    "cache_savings_usd",
    "cost_basis",
    "unpriced_reason",
    "rate_card_id",
    "approximate",
    "unread_fields",
    "list_cost_usd",
    "region",
    "requests",
    "doubt",
    "disputed",
)
"""The columns that a backfill or a repricing may change."""

SEARCHED_COLUMNS = (
    *("run_id", "tags", "metadata", "external_id", "response_id", "alternate_id", "reservation_id"),
    *("skill_id", "phase", "step_name", "case_id", "request_id", "payload_summary", "recommendations"),
)
"""The columns in which a caller's text may hold a user's id, besides `user_id`."""
