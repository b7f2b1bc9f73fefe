"""A call that is sent again with other content: whether the copy replaces it, and what the copy keeps of it."""

from usage.ledger.entry import PRICED_COLUMNS, Entry
from usage.ledger.table import register
from usage.models.calls import CostBasis, Status
from usage.prices.store import current_book


def supersedes(copy: Entry, held: Entry) -> bool:
    if copy.source_updated_at and held.source_updated_at and copy.source_updated_at < held.source_updated_at:
        return False
    if copy.content_hash == held.content_hash:
        return copy.tenant_id != held.tenant_id
    return copy.status != Status.CACHE_HIT and not _loses_usage(copy, held)


def _loses_usage(copy: Entry, held: Entry) -> bool:
    if held.input_tokens is None or copy.usage_hash == held.usage_hash:
        return False
    if copy.input_tokens is None:
        return True
    if not copy.incomplete:
        return False
    # Of two streams that were both cut short, the one that got further knows more.
    return not held.incomplete or (copy.output_tokens or 0) < (held.output_tokens or 0)


def inherit(copy: Entry, held: Entry) -> None:
    """Carry over from the replaced call what its copy has no reason to change."""
    copy.id, copy.job_id = held.id, held.job_id
    if not (copy.response_id or copy.alternate_id):
        copy.response_id, copy.alternate_id = held.response_id, held.alternate_id
    if copy.reservation_id and copy.reservation_id == held.reservation_id:
        copy.take_spender(held.user_id, held.skill_id)
    if _take_what_it_lacks(copy, held):
        copy.price(current_book())
        register([copy])
    keep_cost(copy, held)


def _take_what_it_lacks(copy: Entry, held: Entry) -> bool:
    """Returns whether the copy took something that its cost depends on."""
    took = False
    if copy.time_assumed and copy.called_at != held.called_at:
        copy.called_at, took = held.called_at, True
    if copy.reported_cost_usd is None and held.reported_cost_usd is not None:
        copy.reported_cost_usd, took = held.reported_cost_usd, True
    lacks_charge = held.cost_basis == CostBasis.PROVIDER and copy.cost_basis != CostBasis.PROVIDER
    if lacks_charge and _pricing_inputs(copy) == _pricing_inputs(held):
        copy.cost_usd, copy.cost_basis, took = held.cost_usd, held.cost_basis, True
    return took


def keep_cost(copy: Entry, held: Entry) -> None:
    """Editing a price changes no stored cost, so neither does a copy that differs only in its labels."""
    copy.estimated_cost_usd, copy.estimated_tokens = held.estimated_cost_usd, held.estimated_tokens
    if _cost_stays(copy, held):
        for column in PRICED_COLUMNS:
            setattr(copy, column, getattr(held, column))


def _cost_stays(copy: Entry, held: Entry) -> bool:
    if (copy.called_at, copy.tenant_id) != (held.called_at, held.tenant_id):
        return False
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
    return entry.counts, entry.provider, entry.model, entry.service_tier, entry.status, entry.region, entry.requests
