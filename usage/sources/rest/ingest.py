"""The path of a call from the API or a file: parse, price, record."""

from collections.abc import Callable, Sequence
from functools import cache, partial

import msgspec
from django.utils import timezone

from usage.errors import BadInput, TooLarge
from usage.ledger.batch import Outcome
from usage.ledger.entry import Entry
from usage.ledger.horizon import pruned_reason
from usage.live.limits import MAX_CALLS
from usage.models.tenants import DEFAULT_TENANT, slugs_of
from usage.replies import Reply
from usage.sources.live import store_live
from usage.sources.rest.fields import FieldNotes
from usage.sources.rest.records import entry_from

ANOTHER_USERS = "its id, responseId or requestId is that of another user's call, which this key cannot change"


class Rejection(Reply):
    index: int
    """The record's place among those sent, from 0."""
    id: str | None
    error: str


class IngestReply(Reply):
    accepted: int = 0
    updated: int = 0
    duplicates: int = 0
    rejected: list[Rejection] = msgspec.field(default_factory=list)
    warnings: list[str] = msgspec.field(default_factory=list)

    def count(self, outcomes: Sequence[Outcome], entries: Sequence[Entry] = (), indexes: Sequence[int] = ()) -> None:
        """`entries` are those that had these outcomes, and `indexes` their records' places, for naming the rejected."""
        self.accepted += outcomes.count(Outcome.NEW)
        self.updated += outcomes.count(Outcome.UPDATED)
        self.duplicates += outcomes.count(Outcome.DUPLICATE)
        if Outcome.PRUNED in outcomes:
            self._reject(Outcome.PRUNED, pruned_reason(), outcomes, entries, indexes)
        if Outcome.ANOTHER_USERS in outcomes:
            self._reject(Outcome.ANOTHER_USERS, ANOTHER_USERS, outcomes, entries, indexes)

    def _reject(
        self,
        refused: Outcome,
        reason: str,
        outcomes: Sequence[Outcome],
        entries: Sequence[Entry],
        indexes: Sequence[int],
    ) -> None:
        for place, outcome in enumerate(outcomes):
            if outcome == refused:
                call_id = entries[place].external_id if entries else None
                self.rejected.append(Rejection(indexes[place] if indexes else place, call_id, reason))
        self.rejected.sort(key=lambda rejection: rejection.index)

    @property
    def all_rejected(self) -> bool:
        return bool(self.rejected) and not (self.accepted or self.updated or self.duplicates)


def ingest(records: Sequence[object], *, only_tenant: str | None = None, user: str = "") -> IngestReply:
    """Store the valid records in one transaction.

    With `only_tenant`, one that names another tenant is rejected. With `user`, all are that user's.
    """
    notes, now, tenant = FieldNotes(), timezone.now(), only_tenant or DEFAULT_TENANT
    read = partial(entry_from, tenant=tenant, now=now, tenant_chosen=bool(only_tenant), notes=notes)
    entries, indexes, rejected = read_records(records, read, only_tenant, user)
    reply = IngestReply(rejected=rejected)
    outcomes, warnings = store_live(entries)
    reply.count(outcomes, entries, indexes)
    reply.warnings += [*notes.warnings, *warnings.values()]
    return reply


def read_records(
    records: Sequence[object], read: Callable[[object], Entry], only_tenant: str | None, user: str
) -> tuple[list[Entry], list[int], list[Rejection]]:
    """The entries that a key with this tenant and user may store, their places in the request, and the rest."""
    if len(records) > MAX_CALLS:
        raise TooLarge(f"A request may hold {MAX_CALLS:,} calls, but this one has {len(records):,}.")
    entries, indexes, rejected = [], [], []
    # Looked up only if a record names a tenant other than the key's.
    allowed = cache(slugs_of)
    for index, sent in enumerate(records):
        try:
            entry = read(sent)
            if only_tenant and entry.tenant != only_tenant and entry.tenant not in allowed(only_tenant):
                raise BadInput(f"this key can write only to {only_tenant}", "tenant")
            entry.take_keys_user(user)
            entries.append(entry)
            indexes.append(index)
        except BadInput as error:
            rejected.append(Rejection(index, sent_id(sent), str(error)))
    return entries, indexes, rejected


def sent_id(sent: object) -> str | None:
    value = sent.get("id") if isinstance(sent, dict) else None
    if isinstance(value, bool) or not isinstance(value, str | int):
        return None
    return str(value)[:200].encode(errors="replace").decode()
