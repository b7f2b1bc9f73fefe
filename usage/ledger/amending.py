"""Changing the counts, model and cost of stored calls in bulk."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from operator import attrgetter
from typing import NamedTuple

from django.db import connection
from msgspec.structs import replace

from usage.ledger.entry import PRICED_COLUMNS, Entry
from usage.ledger.rollups import id_array
from usage.ledger.table import locked, read_entries, register
from usage.metering import exactjson

Revise = Callable[[Entry], str]
"""Changes an entry's `PRICED_COLUMNS` in place. Returns what it could not put right, or ""."""

# Another card for the same cost, or another reason for the same lack of one, is not worth a change.
_substance = attrgetter(*(column for column in PRICED_COLUMNS if column not in ("rate_card_id", "unpriced_reason")))


class Revision(NamedTuple):
    old: Entry
    new: Entry
    """The same object as `old` if nothing changes."""
    problem: str

    @property
    def changed(self) -> bool:
        return self.new is not self.old


def revision_of(stored: Entry, revise: Revise) -> Revision:
    if stored.other_units:
        # PostgreSQL spaces and orders JSON in its own way, which would look like a change.
        stored.other_units = exactjson.dumps(exactjson.loads(stored.other_units))
    new = replace(stored)
    problem = revise(new)
    return Revision(stored, stored if _substance(new) == _substance(stored) else new, problem)


def preview(tenant_id: int, call_ids: Collection[int], revise: Revise) -> list[Revision]:
    """What `amended` would do. A call that has gone, or moved to another tenant, is left out."""
    stored = read_entries("WHERE id = ANY(%s::bigint[]) ORDER BY id", [id_array(call_ids)])
    return [revision_of(entry, revise) for entry in stored if entry.tenant_id == tenant_id]


@contextmanager
def amended(tenant_id: int, call_ids: Collection[int], revise: Revise) -> Iterator[list[Revision]]:
    """Revise one tenant's calls and their totals. What the block writes commits or rolls back with them."""
    # The arithmetic is done before the tenant is locked, so that ingest and other workers wait only for the writing.
    versions = _versions(call_ids)
    revisions = _registered(preview(tenant_id, call_ids, revise))
    with locked([tenant_id]) as table:
        if _versions(call_ids) != versions:
            revisions = _registered(preview(tenant_id, call_ids, revise))
        table.write([revision.new for revision in revisions if revision.changed])
        yield revisions


def _registered(revisions: list[Revision]) -> list[Revision]:
    register([revision.new for revision in revisions if revision.changed])
    return revisions


def _versions(call_ids: Collection[int]) -> object:
    """Differs once anyone has written one of the calls."""
    with connection.cursor() as cursor:
        cursor.execute(
            "SELECT array_agg(xmin ORDER BY id)::text FROM usage_call WHERE id = ANY(%s::bigint[])",
            [id_array(call_ids)],
        )
        return cursor.fetchone()[0]
