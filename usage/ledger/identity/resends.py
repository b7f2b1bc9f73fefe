"""A call that is sent again with other content: whether the copy replaces it, and what the copy keeps of it."""

from operator import attrgetter

from msgspec.structs import replace

from usage import exactjson
from usage.ledger.entry import COLUMNS, COST_COLUMNS, JSON_COLUMNS, PRICED_COLUMNS, SEARCHED_COLUMNS, Entry
from usage.ledger.tags import decoded_tags
from usage.metering.book import PriceBook
from usage.metering.pricing import agrees
from usage.models.calls import CostBasis, Status
from usage.prices.store import current_book

_NOT_CONTENT = {
    *COST_COLUMNS,
    *("id", "content_hash", "stored_at", "job_id", "unpriced_reason", "recommendations"),
    *("estimated_cost_usd", "estimated_tokens"),
}
_plain_content = attrgetter(*(set(COLUMNS) - JSON_COLUMNS - _NOT_CONTENT))
_json_content = attrgetter(*(JSON_COLUMNS - _NOT_CONTENT))
_cost_of = attrgetter(*(column for column in COST_COLUMNS if column != "disputed"))
_ERASABLE_LABELS = [column for column in ("user_id", *SEARCHED_COLUMNS) if column not in ("external_id", "run_id")]


def supersedes(copy: Entry, held: Entry) -> bool:
    if copy.source_updated_at and held.source_updated_at and copy.source_updated_at < held.source_updated_at:
        return False
    if copy.content_hash == held.content_hash:
        return (copy.tenant_id, copy.external_id) != (held.tenant_id, held.external_id)
    return copy.status != Status.CACHE_HIT and not _loses_usage(copy, held) and not _says_the_same(copy, held)


def _says_the_same(copy: Entry, held: Entry) -> bool:
    """Compare content, since hashes can mislead: an erased call keeps its hash, and a resent span lacks the id."""
    if copy.usage_hash != held.usage_hash or _plain_content(copy) != _plain_content(held):
        return False
    texts = zip(_json_content(copy), _json_content(held), strict=True)
    return all(exactjson.loads(new or "null") == exactjson.loads(old or "null") for new, old in texts)


def _loses_usage(copy: Entry, held: Entry) -> bool:
    if held.input_tokens is None or copy.usage_hash == held.usage_hash:
        return False
    if copy.input_tokens is None:
        return True
    if not copy.incomplete:
        return False
    # Of two streams that were both cut short, the one that got further knows more.
    return not held.incomplete or (copy.output_tokens or 0) < (held.output_tokens or 0)


def carry_over(copy: Entry, held: Entry, book: PriceBook) -> None:
    """Carry over from the stored call what a resend has no reason to change. The caller then registers its rates."""
    copy.id, copy.job_id = held.id, held.job_id
    copy.source_id_hash = copy.source_id_hash or held.source_id_hash
    if copy.content_hash == held.content_hash:
        _keep_labels(copy, held)
    if not (copy.response_id or copy.alternate_id):
        copy.response_id, copy.alternate_id = held.response_id, held.alternate_id
    if copy.reservation_id and copy.reservation_id == held.reservation_id:
        copy.take_spender(held.user_id, held.skill_id, held.case_id, held.named_run_id, decoded_tags(held.tags))
    if _take_what_it_lacks(copy, held):
        copy.price(book)
    keep_cost(copy, held, book)


def _keep_labels(copy: Entry, held: Entry) -> None:
    """An unchanged resend keeps the stored labels, so that it cannot bring back an erased id."""
    copy.run_id = held.named_run_id or copy.run_id
    for column in _ERASABLE_LABELS:
        setattr(copy, column, getattr(held, column))


def _take_what_it_lacks(copy: Entry, held: Entry) -> bool:
    """Fill in what the copy lacks from the stored call. Returns whether any of that affects the cost."""
    took = False
    if copy.time_assumed and copy.called_at != held.called_at:
        copy.called_at, took = held.called_at, True
    if copy.reported_cost_usd is None and held.reported_cost_usd is not None:
        copy.reported_cost_usd, took = held.reported_cost_usd, True
    lacks_charge = held.cost_basis == CostBasis.PROVIDER and copy.cost_basis != CostBasis.PROVIDER
    if lacks_charge and _pricing_inputs(copy) == _pricing_inputs(held):
        copy.cost_usd, copy.cost_basis, took = held.cost_usd, held.cost_basis, True
    return took


def keep_cost(copy: Entry, held: Entry, book: PriceBook | None = None) -> None:
    """Keep the stored cost unless the copy differs in something that decides it: editing a price reprices nothing."""
    copy.estimated_cost_usd, copy.estimated_tokens = held.estimated_cost_usd, held.estimated_tokens
    kept: tuple[str, ...] = ()
    if _cost_stays(copy, held) and _same_price_applies(copy, held, book):
        kept = PRICED_COLUMNS
    elif _is_priced_alike(copy, held, book):
        kept = COST_COLUMNS
    disputed = copy.disputed
    for column in kept:
        setattr(copy, column, getattr(held, column))
    stated = copy.reported_cost_usd
    if kept and stated is not None and stated != held.reported_cost_usd:
        copy.disputed = disputed and copy.cost_usd is not None and not agrees(copy.cost_usd, stated)


def _same_price_applies(copy: Entry, held: Entry, book: PriceBook | None) -> bool:
    """Two sources seldom agree on a call's time, which matters only if a price began between the two."""
    # An admin may have stated a region for one of the call's sources.
    sources_differ = (copy.source, copy.other_sources) != (held.source, held.other_sources)
    sources_matter = sources_differ and (book or current_book()).has_stated_regions
    if (copy.called_at, copy.tenant_id) == (held.called_at, held.tenant_id) and not sources_matter:
        return True
    in_its_place = replace(copy, called_at=held.called_at, tenant=held.tenant)
    in_its_place.source, in_its_place.other_sources = held.source, held.other_sources
    return _priced(in_its_place, book).rate_card_id == copy.rate_card_id


def _is_priced_alike(copy: Entry, held: Entry, book: PriceBook | None) -> bool:
    """Whether the copy costs the same despite more detail, such as a dated model name or a count of reasoning."""
    if not copy.cost_basis == held.cost_basis == CostBasis.PRICE_BOOK:
        return False
    if (copy.input_tokens, copy.output_tokens) != (held.input_tokens, held.output_tokens):
        return False
    if (copy.cache_read_tokens, copy.cache_write_tokens) != (held.cache_read_tokens, held.cache_write_tokens):
        return False
    return _cost_of(_priced(held, book)) == _cost_of(copy)


def _priced(entry: Entry, book: PriceBook | None) -> Entry:
    priced = replace(entry)
    priced.price(book or current_book())
    return priced


def _cost_stays(copy: Entry, held: Entry) -> bool:
    # A backfill changes the stored counts or model, so compare with what the source gave as well as with those.
    if copy.usage_hash != held.usage_hash and _pricing_inputs(copy) != _pricing_inputs(held):
        return False
    if (copy.incomplete, bool(copy.unread_fields)) != (held.incomplete, bool(held.unread_fields)):
        return False
    if held.cost_usd is None:
        return copy.cost_usd is None
    if CostBasis.PROVIDER in (copy.cost_basis, held.cost_basis):
        return copy.usage_hash == held.usage_hash
    return held.cost_basis != CostBasis.REPORTED or copy.reported_cost_usd == held.reported_cost_usd


def _pricing_inputs(entry: Entry) -> tuple[object, ...]:
    conditions = entry.service_tier, entry.status, entry.region, entry.requests, entry.doubt, entry.refusal
    return entry.counts, entry.provider, entry.model, conditions
