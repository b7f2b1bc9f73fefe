"""Changing the counts, model and cost of stored calls in bulk."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from operator import attrgetter
from typing import NamedTuple

import msgspec
from django.db import connection

from usage import exactjson
from usage.ledger.changes import STAMP
from usage.ledger.entry import COST_COLUMNS, JSON_COLUMNS, PRICED_COLUMNS, Entry
from usage.ledger.rollups import ROLLUPS, id_array
from usage.ledger.table import locked, read_entries, register

Revise = Callable[[Entry], str]
"""Changes an entry's `PRICED_COLUMNS` in place. Returns what it could not put right, or ""."""

# A different rate card with the same cost, or a different reason for having no cost, does not count as a change.
_substance = attrgetter(*(column for column in PRICED_COLUMNS if column not in ("rate_card_id", "unpriced_reason")))
_PRICED_JSON = JSON_COLUMNS.intersection(PRICED_COLUMNS)


class Revision(NamedTuple):
    old: Entry
    new: Entry
    """The same object as `old` if nothing changes."""
    problem: str

    @property
    def changed(self) -> bool:
        return self.new is not self.old


def revision_of(stored: Entry, revise: Revise) -> Revision:
    for column in _PRICED_JSON:
        # PostgreSQL spaces and orders JSON in its own way, which would look like a change.
        if text := getattr(stored, column):
            setattr(stored, column, exactjson.dumps(exactjson.loads(text)))
    new = msgspec.structs.replace(stored)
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
    with locked([tenant_id]):
        if _versions(call_ids) != versions:
            revisions = _registered(preview(tenant_id, call_ids, revise))
        if changed := [revision for revision in revisions if revision.changed]:
            _update(changed)
        yield revisions


def _registered(revisions: list[Revision]) -> list[Revision]:
    register([revision.new for revision in revisions if revision.changed])
    return revisions


def _update(revisions: Sequence[Revision]) -> None:
    """Write only the columns that differ, and each total once, which is much less work than `Table.write`."""
    columns = _changed_columns(revisions)
    rows = [_json_row(revision.new, columns) for revision in revisions]
    ids = id_array(revision.new.id for revision in revisions)
    with connection.cursor() as cursor:
        cursor.execute(_update_statement(columns), {"ids": ids, "rows": msgspec.json.encode(rows).decode()})
        touched = cursor.fetchone()
        # A change of cost alone moves no call to another row of the totals, and touches no minimum or maximum.
        if not set(columns).issubset(COST_COLUMNS):
            for rollup, row_ids in zip(ROLLUPS, touched, strict=True):
                rollup.tidy(cursor, row_ids)


def _changed_columns(revisions: Sequence[Revision]) -> list[str]:
    olds = [revision.old for revision in revisions]
    news = [revision.new for revision in revisions]
    changed = []
    for column in PRICED_COLUMNS:
        value_of = attrgetter(column)
        if list(map(value_of, olds)) != list(map(value_of, news)):
            changed.append(column)
    return changed


def _json_row(entry: Entry, columns: Sequence[str]) -> dict[str, object]:
    row: dict[str, object] = {"id": entry.id}
    for column in columns:
        value = getattr(entry, column)
        if value and column in _PRICED_JSON:
            value = msgspec.Raw(value)
        row[column] = value
    return row


def _update_statement(columns: Sequence[str]) -> str:
    """One statement, whose parts share a snapshot, so `before` has the old calls. It returns the totals' ids."""
    shifts = (f"{rollup.table}_ids AS ({rollup.shift('before', 'after')} RETURNING id)" for rollup in ROLLUPS)
    return f"""
        WITH before AS MATERIALIZED (SELECT * FROM usage_call WHERE id = ANY(%(ids)s::bigint[])),
        after AS (
            UPDATE usage_call SET {", ".join(f"{column} = revised.{column}" for column in columns)}, {STAMP}
            FROM json_populate_recordset(NULL::usage_call, %(rows)s::json) revised
            WHERE usage_call.id = revised.id RETURNING usage_call.*
        ),
        {", ".join(shifts)}
        SELECT {", ".join(f"ARRAY(TABLE {rollup.table}_ids)::text" for rollup in ROLLUPS)}
    """


def _versions(call_ids: Collection[int]) -> object:
    """A value that changes whenever anyone writes one of the calls."""
    with connection.cursor() as cursor:
        cursor.execute(
            "SELECT array_agg(xmin ORDER BY id)::text FROM usage_call WHERE id = ANY(%s::bigint[])",
            [id_array(call_ids)],
        )
        return cursor.fetchone()[0]
