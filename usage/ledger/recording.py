"""Taking in calls from a source: each is new, a duplicate, or a changed copy of a stored one."""

from collections.abc import Collection, Sequence
from contextlib import nullcontext
from enum import Enum

from django.db import connection

from usage.ledger import signals
from usage.ledger.entry import PRICED_COLUMNS, Entry
from usage.ledger.table import PAIRS, SELECT_ENTRIES, locked, pairs, register
from usage.locks import advisory_lock
from usage.models import Call, Tenant
from usage.models.calls import CostBasis, Source, Status
from usage.prices.store import current_book

ADVISOR_SUFFIX = "#advisor-"

Key = tuple[int, str]


class Outcome(Enum):
    NEW = "new"
    UPDATED = "updated"
    DUPLICATE = "duplicate"


def record(entries: Sequence[Entry]) -> list[Outcome]:
    """Store sealed and priced entries of one source in one transaction, as if one after the other."""
    if not entries:
        return []
    source = entries[0].source
    everything = [*entries, *(advisor for entry in entries for advisor in entry.advisors)]
    ids = tenant_ids({entry.tenant for entry in everything})
    for entry in everything:
        entry.tenant_id = ids[entry.tenant]
    register(everything)
    # A generation can move between tenants, so their locks alone would not keep two syncs apart.
    moves = source == Source.LANGFUSE
    with advisory_lock("langfuse-calls") if moves else nullcontext():
        tenants = {*ids.values(), *(_present_tenants(everything) if moves else ())}
        with locked(tenants) as table:
            batch = _Batch(source, everything)
            outcomes = [batch.offer(entry) for entry in entries]
            written = list(batch.to_write.values())
            signals.recording.send(Entry, entries=written)
            table.write(written, remove=batch.to_remove)
            signals.recorded.send(Entry, entries=written, received=everything)
    return outcomes


def tenant_ids(slugs: Collection[str]) -> dict[str, int]:
    """Creates the tenants that are new."""
    ids = dict(Tenant.objects.filter(slug__in=slugs).values_list("slug", "id"))
    if missing := sorted(set(slugs) - ids.keys()):
        Tenant.objects.bulk_create([Tenant(slug=slug) for slug in missing], ignore_conflicts=True)
        ids |= Tenant.objects.filter(slug__in=missing).values_list("slug", "id")
    return ids


def _present_tenants(entries: Sequence[Entry]) -> set[int]:
    stored = Call.objects.filter(source=Source.LANGFUSE, external_id__in=[entry.external_id for entry in entries])
    return set(stored.values_list("tenant_id", flat=True).distinct())


class _Batch:
    def __init__(self, source: str, entries: Sequence[Entry]) -> None:
        self._source = source
        self._across_tenants = source == Source.LANGFUSE
        self._latest = {self._key(entry): entry for entry in self._stored({self._key(entry) for entry in entries})}
        self.to_write: dict[Key, Entry] = {}
        self.to_remove: set[int] = set()

    def offer(self, entry: Entry) -> Outcome:
        key = self._key(entry)
        held = self._latest.get(key)
        if held:
            if not _supersedes(entry, held):
                return Outcome.DUPLICATE
            _inherit(entry, held)
            self._drop_advisors(held, keep=len(entry.advisors))
        self._latest[key] = self.to_write[key] = entry
        for advisor in entry.advisors:
            self.offer(advisor)
        return Outcome.UPDATED if held else Outcome.NEW

    def _key(self, entry: Entry) -> Key:
        return 0 if self._across_tenants else entry.tenant_id, entry.external_id

    def _stored(self, keys: Collection[Key]) -> list[Entry]:
        same_tenant = "true" if self._across_tenants else "tenant_id = key.tenant"
        with connection.cursor() as cursor:
            cursor.execute(
                f"""
                SELECT found.* FROM {PAIRS} key (tenant, id), LATERAL (
                    {SELECT_ENTRIES} WHERE {same_tenant} AND source = %s AND external_id = key.id LIMIT 1
                ) found
                """,
                [*pairs(keys), self._source],
            )
            return [Entry(*row) for row in cursor.fetchall()]

    def _drop_advisors(self, held: Entry, keep: int) -> None:
        """Remove the advisor calls that the replaced copy reported and the new one does not."""
        tenant, external_id = self._key(held)
        numbers = range(keep + 1, held.fragment.count('"advisor_message"') + 1)
        keys = {(tenant, f"{external_id}{ADVISOR_SUFFIX}{number}") for number in numbers}
        if keys:
            self.to_remove.update(entry.id for entry in self._stored(keys))
        for key in keys:
            self._latest.pop(key, None)
            self.to_write.pop(key, None)


def _supersedes(copy: Entry, held: Entry) -> bool:
    if copy.source_updated_at and held.source_updated_at and copy.source_updated_at < held.source_updated_at:
        return False
    if copy.content_hash == held.content_hash:
        return copy.tenant_id != held.tenant_id
    loses_usage = copy.input_tokens is None and held.input_tokens is not None and copy.usage_hash != held.usage_hash
    return not loses_usage and copy.status != Status.CACHE_HIT


def _inherit(copy: Entry, held: Entry) -> None:
    """Carry over from the replaced call what its copy has no reason to change."""
    copy.id = held.id
    if copy.time_assumed and copy.called_at != held.called_at:
        copy.called_at = held.called_at
        copy.price(current_book())
        register([copy])
    if _cost_stays(copy, held):
        for column in PRICED_COLUMNS:
            setattr(copy, column, getattr(held, column))


def _cost_stays(copy: Entry, held: Entry) -> bool:
    if (copy.called_at, copy.tenant_id) != (held.called_at, held.tenant_id):
        return False
    # A backfill changes the stored counts or model, so compare with what the source gave as well as with those.
    if copy.usage_hash != held.usage_hash and _pricing_inputs(copy) != _pricing_inputs(held):
        return False
    if held.cost_usd is None:
        return copy.cost_usd is None
    if CostBasis.PROVIDER in (copy.cost_basis, held.cost_basis):
        return copy.usage_hash == held.usage_hash
    return held.cost_basis != CostBasis.REPORTED or copy.reported_cost_usd == held.reported_cost_usd


def _pricing_inputs(entry: Entry) -> tuple[object, ...]:
    return entry.counts, entry.provider, entry.model, entry.service_tier, entry.status
