"""Taking in calls from a source: each is new, a duplicate, or a changed copy of a stored one."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from enum import Enum

from django.db import connection

from usage.ledger.entry import PRICED_COLUMNS, Entry
from usage.ledger.table import PAIRS, SELECT_ENTRIES, Table, locked, pairs, register
from usage.locks import advisory_lock
from usage.models import Call, Tenant
from usage.models.calls import CostBasis, Status
from usage.prices.store import current_book

ADVISOR_SUFFIX = "#advisor-"

Key = tuple[int, str]


class Outcome(Enum):
    NEW = "new"
    UPDATED = "updated"
    DUPLICATE = "duplicate"


class IdScope(Enum):
    """Where a source's ids are unique."""

    TENANT = "tenant"
    INSTALLATION = "installation"
    """A copy that names another tenant moves the call there."""


@contextmanager
def open_batch(entries: Sequence[Entry], id_scope: IdScope) -> Iterator["Batch"]:
    """Lock the entries' tenants and compare the entries with the stored calls. The block is one transaction."""
    received = with_advisors(entries)
    ids = tenant_ids({entry.tenant for entry in received})
    for entry in received:
        entry.tenant_id = ids[entry.tenant]
    register(received)
    tenants = set(ids.values())
    with ExitStack() as locks:
        if id_scope == IdScope.INSTALLATION:
            # Such a call can move between tenants, so their locks alone would not keep two writers apart.
            locks.enter_context(advisory_lock(f"{entries[0].source}-calls"))
            tenants |= _present_tenants(received)
        table = locks.enter_context(locked(tenants))
        yield Batch(table, entries, id_scope)


def with_advisors(entries: Iterable[Entry]) -> list[Entry]:
    calls = list(entries)
    advisors: list[Entry] = []
    for entry in calls:
        advisors.extend(entry.advisors)
    return calls + advisors


def tenant_ids(slugs: Collection[str]) -> dict[str, int]:
    """Creates the tenants that are new."""
    ids = dict(Tenant.objects.filter(slug__in=slugs).values_list("slug", "id"))
    if missing := sorted(set(slugs) - ids.keys()):
        Tenant.objects.bulk_create([Tenant(slug=slug) for slug in missing], ignore_conflicts=True)
        ids |= Tenant.objects.filter(slug__in=missing).values_list("slug", "id")
    return ids


def _present_tenants(entries: Sequence[Entry]) -> set[int]:
    stored = Call.objects.filter(source=entries[0].source, external_id__in=[entry.external_id for entry in entries])
    return set(stored.values_list("tenant_id", flat=True).distinct())


class Batch:
    """What some entries of one source change in the ledger."""

    def __init__(self, table: Table, entries: Sequence[Entry], id_scope: IdScope) -> None:
        self._table = table
        self._source = entries[0].source
        self._across_tenants = id_scope == IdScope.INSTALLATION
        self.received = with_advisors(entries)
        keys = {self._key(entry) for entry in self.received}
        self._latest = {self._key(entry): entry for entry in self._stored(keys)}
        self.to_write: dict[Key, Entry] = {}
        self.to_remove: set[int] = set()
        self.outcomes = [self.offer(entry) for entry in entries]
        self.changed = list(self.to_write.values())

    def write(self) -> None:
        self._table.write(self.changed, remove=self.to_remove)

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
    copy.id, copy.job_id = held.id, held.job_id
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
