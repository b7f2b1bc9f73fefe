"""Taking in calls from a source: each is new, a duplicate, or a changed copy of a stored one."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from datetime import datetime
from enum import Enum
from functools import cached_property

from django.db import connection
from django.db.models import Q

from usage.compat.first_release import is_earlier_reading
from usage.db.locks import advisory_lock
from usage.ledger.destinations import Destinations, destinations_of
from usage.ledger.entry import Entry
from usage.ledger.history.removal import withdraw
from usage.ledger.identity.former_ids import take_present_ids
from usage.ledger.identity.ids import ADVISOR_SUFFIX, rename, stands_in_for_short_id
from usage.ledger.identity.other_users import OtherUsers
from usage.ledger.identity.pruned_calls import CLOCKS_DIFFER_BY, of_pruned_calls
from usage.ledger.identity.repeated_responses import keep_responses_apart
from usage.ledger.identity.resends import carry_over, supersedes
from usage.ledger.identity.row_numbers import keep_rows_apart
from usage.ledger.identity.sightings import Joins, calls_sharing_ids
from usage.ledger.identity.stored_reports import IdScope as IdScope
from usage.ledger.identity.stored_reports import Key, StoredReports, key_of
from usage.ledger.identity.stored_reports import stored_reports as stored_reports
from usage.ledger.table import CallTable, locked, register
from usage.live.limits import is_live
from usage.metering.book import PriceBook
from usage.models import Call, Sighting
from usage.prices.store import current_book

_MOST_REMEMBERED = 10_000
_last_seen: dict[str, int] = {}


class Outcome(Enum):
    NEW = "new"
    UPDATED = "updated"
    DUPLICATE = "duplicate"
    PRUNED = "pruned"
    """The call's day has been pruned, so it was not stored."""
    ANOTHER_USERS = "anotherUsers"
    """A user's key sent it under an id of another user's call, so it was not stored."""


Replacing = Mapping[int, Key]
"""For an entry's index in its batch, the stored report that it replaces under another id or tenant."""


class _MergeMovedOnError(Exception):
    """A merge began or ended while its tenants' locks were being waited for."""


@contextmanager
def open_batch(
    entries: Sequence[Entry], id_scope: IdScope, replacing: Replacing | None = None, withdrawing: Sequence[Entry] = ()
) -> Iterator["EntryBatch"]:
    """Lock the entries' tenants and compare the entries with the stored calls. The block is one transaction."""
    received, sent_ids = with_advisors(entries), [entry.external_id for entry in entries]
    register(received)
    holders = {tenant_id for tenant_id, _ in (replacing or {}).values()} | {report.tenant_id for report in withdrawing}
    with ExitStack() as locks:
        if id_scope == IdScope.INSTALLATION:
            # Such a call can move between tenants, so their locks alone would not keep two writers apart.
            locks.enter_context(advisory_lock(f"{entries[0].source}-calls"))
            take_present_ids(received, in_any_tenant=True)
            holders |= _present_tenants(received)
        table, destinations = locks.enter_context(locked_for({entry.tenant for entry in received}, holders))
        if withdrawing:
            withdraw(table, withdrawing)
        destinations.direct(table, received)
        yield EntryBatch(
            table,
            entries,
            id_scope,
            destinations.kept_from,
            latest_pruned=destinations.latest_pruned,
            sent_ids=sent_ids,
            replacing=replacing,
            with_namesakes=destinations.with_namesakes,
        )


@contextmanager
def locked_for(slugs: Collection[str], others: Collection[int] = ()) -> Iterator[tuple[CallTable, Destinations]]:
    """Lock the tenants that these slugs lead to, and those that are being merged into them.

    If a merge began or ended meanwhile, let go and lock again.
    """
    expected = _as_last_seen(slugs) or _destinations_of_any(slugs)
    while True:
        # Within a caller's transaction only a rollback lets go. Locking more while holding some would deadlock.
        with suppress(_MergeMovedOnError), locked({*others, *expected.ids.values(), *expected.merges}) as table:
            destinations = destinations_of(slugs)
            if (destinations.ids, destinations.merges) != (expected.ids, expected.merges):
                raise _MergeMovedOnError
            _remember(destinations)
            yield table, destinations
            return
        expected = _destinations_of_any(slugs)


def _as_last_seen(slugs: Collection[str]) -> Destinations | None:
    """A guess that spares live traffic a statement. It is checked once its tenants are locked."""
    ids = {slug: tenant_id for slug in slugs if (tenant_id := _last_seen.get(slug))}
    return Destinations(ids) if is_live() and len(ids) == len(slugs) else None


def _remember(destinations: Destinations) -> None:
    if destinations.merges or len(_last_seen) > _MOST_REMEMBERED:
        _last_seen.clear()
    elif is_live():
        _last_seen.update(destinations.ids)


def with_advisors(entries: Iterable[Entry]) -> list[Entry]:
    calls = list(entries)
    advisors: list[Entry] = []
    for entry in calls:
        advisors.extend(entry.advisors)
    return calls + advisors


def tenant_ids(slugs: Collection[str]) -> dict[str, int]:
    """The tenant that gets each slug's calls. Creates those that are new."""
    return _destinations_of_any(slugs).ids


def _destinations_of_any(slugs: Collection[str]) -> Destinations:
    found = destinations_of(slugs)
    if missing := sorted(set(slugs) - found.ids.keys()):
        with connection.cursor() as cursor:
            cursor.execute(
                "INSERT INTO usage_tenant (slug) SELECT unnest(%s::text[]) ON CONFLICT DO NOTHING", [missing]
            )
        return destinations_of(slugs)
    return found


def _present_tenants(entries: Sequence[Entry]) -> set[int]:
    same = Q(source=entries[0].source, external_id__in=[entry.external_id for entry in entries])
    calls, sightings = (model.objects.filter(same).values_list("tenant_id", flat=True) for model in (Call, Sighting))
    return set(calls.union(sightings))


class EntryBatch:
    def __init__(
        self,
        table: CallTable,
        entries: Sequence[Entry],
        id_scope: IdScope,
        kept_from: datetime | None = None,
        *,
        latest_pruned: datetime | None = None,
        sent_ids: Sequence[str] = (),
        replacing: Replacing | None = None,
        with_namesakes: Collection[int] = (),
    ) -> None:
        self.with_namesakes = with_namesakes
        self._table = table
        self._kept_from = kept_from
        self._source = entries[0].source
        self._id_scope = id_scope
        self._looked_up: dict[Key, Entry | None] = {}
        self._joined_calls: set[int] = set()
        self._to_write: dict[Key, Entry] = {}
        self._withdrawn: dict[int, Entry] = {}
        self._inheriting: list[Entry] = []
        self.replaced: list[tuple[Entry, Entry]] = []
        """Each stored report that changes, with its new copy."""
        self._keep_calls_apart(entries, sent_ids or [entry.external_id for entry in entries])
        self.received = with_advisors(entries)
        self._latest = self._stored({self._key(entry) for entry in self.received})
        self._take_replaced(entries, replacing or {})
        self._counted_already = self._of_pruned_calls(entries, latest_pruned)
        self._other_users = self._other_users_if_needed()
        self.outcomes = [self._offer(entry) for entry in entries]
        # A copy may have been priced again, for what it took from the stored call.
        register(self._inheriting)
        self.changed = self._join(entries)
        """The rows to write."""

    def write(self) -> None:
        self._joins.write(self._table, self.changed)

    @property
    def largest_run(self) -> int:
        """Once it is written, the tokens of the largest run that it has added to."""
        return self._table.largest_run

    @cached_property
    def _book(self) -> PriceBook:
        return current_book()

    def _key(self, entry: Entry) -> Key:
        return key_of(entry, self._id_scope)

    def _stored(self, keys: Collection[Key]) -> dict[Key, Entry]:
        if new_keys := [key for key in keys if key not in self._looked_up]:
            stored = StoredReports(self._source, new_keys, self._id_scope)
            self._joined_calls |= stored.joined_calls
            self._looked_up |= dict.fromkeys(new_keys) | stored.by_key
        return {key: report for key in keys if (report := self._looked_up[key])}

    def _keep_calls_apart(self, entries: Sequence[Entry], sent_ids: Sequence[str]) -> None:
        """Rename the entries whose ids may also be those of other calls."""
        if self._id_scope == IdScope.FILE:
            keep_rows_apart(entries, sent_ids, self._stored)
        keep_responses_apart(entries, self._stored)
        self._take_short_ids([entry for entry in entries if entry.alternate_id and stands_in_for_short_id(entry)])

    def _take_replaced(self, entries: Sequence[Entry], replacing: Replacing) -> None:
        stored = self._stored(replacing.values())
        for place, key in replacing.items():
            if key in stored:
                self._latest.setdefault(self._key(entries[place]), stored[key])

    def _of_pruned_calls(self, entries: Sequence[Entry], latest_pruned: datetime | None) -> set[Key]:
        if latest_pruned is None:
            return set()
        near = [entry for entry in entries if entry.called_at <= latest_pruned + CLOCKS_DIFFER_BY]
        return set(map(self._key, of_pruned_calls(near))) - self._latest.keys()

    def _other_users_if_needed(self) -> OtherUsers | None:
        if not any(entry.from_users_key for entry in self.received):
            return None
        return OtherUsers(self.received, [report.id for report in self._latest.values()])

    def _take_short_ids(self, entries: Sequence[Entry]) -> None:
        """The first call with a given short response id gets that id alone as its external id."""
        if not entries:
            return
        short_keys = {(entry.tenant_id, entry.response_id) for entry in entries}
        holders = self._stored(short_keys | {self._key(entry) for entry in entries})
        for entry in entries:
            if self._key(entry) in holders:
                continue
            holder = holders.setdefault((entry.tenant_id, entry.response_id), entry)
            if holder.alternate_id == entry.alternate_id or (
                not holder.alternate_id and is_earlier_reading(holder, entry)
            ):
                holders[entry.tenant_id, entry.response_id] = entry
                rename(entry, entry.response_id)

    def _offer(self, entry: Entry) -> Outcome:
        if self._kept_from and entry.called_at < self._kept_from:
            return Outcome.PRUNED
        if self._other_users and not self._other_users.admit(entry):
            return Outcome.ANOTHER_USERS
        key = self._key(entry)
        if key in self._counted_already:
            return Outcome.DUPLICATE
        held = self._latest.get(key)
        if held:
            if not supersedes(entry, held):
                return Outcome.DUPLICATE
            carry_over(entry, held, self._book)
            self._inheriting.append(entry)
            if held.id and key not in self._to_write:
                self.replaced.append((held, entry))
            self._drop_advisors(held, keep=len(entry.advisors))
        self._latest[key] = self._to_write[key] = entry
        for advisor in entry.advisors:
            self._offer(advisor)
        return Outcome.UPDATED if held else Outcome.NEW

    def _drop_advisors(self, held: Entry, keep: int) -> None:
        """Remove the advisor calls that the replaced copy reported and the new one does not."""
        tenant, external_id = self._key(held)
        most = held.fragment.count('message"') if '_message"' in held.fragment else 0
        numbers = range(keep + 1, most + 1)
        keys = {(tenant, f"{external_id}{ADVISOR_SUFFIX}{number}") for number in numbers}
        if keys:
            self._withdrawn |= {report.id: report for report in self._stored(keys).values()}
        for key in keys:
            self._latest.pop(key, None)
            self._to_write.pop(key, None)

    def _join(self, entries: Sequence[Entry]) -> list[Entry]:
        """Put the changed reports together with what other sources said of the same calls."""
        reports = list(self._to_write.values())
        call_ids = calls_sharing_ids(reports).union(self._withdrawn)
        if call_ids or self._joined_calls:
            call_ids.update(report.id for report in reports if report.id)
        self._joins = Joins(call_ids)
        for report in self._withdrawn.values():
            self._joins.withdraw(report)
        alone, joined = [], set()
        for report in reports:
            if self._joins.put(report):
                joined.add(self._key(report))
            else:
                alone.append(report)
        for index, entry in enumerate(entries if joined else ()):
            # A report that joined a stored call adds no new one.
            if self.outcomes[index] == Outcome.NEW and self._key(entry) in joined:
                self.outcomes[index] = Outcome.UPDATED
        return alone + self._joins.new_rows()
