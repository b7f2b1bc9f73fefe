"""Looking up what a source last said of its calls, by its own ids."""

from collections.abc import Callable, Collection
from enum import Enum

from django.db import connection

from usage.db.prepared import execute_often
from usage.ledger.entry import Entry
from usage.ledger.identity.sightings import ANY_SIGHTING, SELECT_SIGHTINGS, decoded
from usage.ledger.table import PAIRS, SELECT_ENTRIES, pairs

_FIELDS = len(Entry.__struct_fields__)

Key = tuple[int, str]
LookUp = Callable[[Collection[Key]], dict[Key, Entry]]


class IdScope(Enum):
    """Where a source's ids are unique."""

    TENANT = "tenant"
    INSTALLATION = "installation"
    """Ids are unique across tenants, so a copy that names another tenant moves the call there."""
    FILE = "file"
    """Ids are unique within a tenant, except that a short id may be a row's number, which another file has too."""


def stored_reports(source: str, keys: Collection[Key], id_scope: IdScope = IdScope.TENANT) -> list[Entry]:
    """What the source last said under these tenants' ids, be it a call's row or one of its sightings."""
    return list(StoredReports(source, keys, id_scope).by_key.values())


def stored_hashes(source: str, keys: Collection[Key]) -> dict[Key, int | None]:
    """The content hash of each of these reports that is stored, unless it has joined others. It reads no more."""
    same_key = "tenant_id = key.tenant AND source = %s AND external_id = key.id"
    with connection.cursor() as cursor:
        cursor.execute(
            f"""
            SELECT key.*, found.* FROM {PAIRS} key (tenant, id), LATERAL (
                SELECT content_hash FROM usage_call WHERE {same_key}
                UNION ALL SELECT NULL FROM usage_sighting WHERE {same_key} AND {ANY_SIGHTING} LIMIT 1
            ) found
            """,
            [*pairs(keys), source, source],
        )
        return {(tenant_id, call_id): content_hash for tenant_id, call_id, content_hash in cursor.fetchall()}


def key_of(entry: Entry, id_scope: IdScope) -> Key:
    if id_scope == IdScope.INSTALLATION:
        return 0, entry.external_id
    return entry.tenant_id, entry.external_id


class StoredReports:
    def __init__(self, source: str, keys: Collection[Key], id_scope: IdScope) -> None:
        same_key = "source = %s AND external_id = key.id"
        if id_scope != IdScope.INSTALLATION:
            same_key += " AND tenant_id = key.tenant"
        statement = f"""
            SELECT own.*, sighted.* FROM {PAIRS} key (tenant, id)
            LEFT JOIN LATERAL ({SELECT_ENTRIES} WHERE {same_key} LIMIT 1) own ON true
            LEFT JOIN LATERAL ({SELECT_SIGHTINGS} WHERE {same_key} AND {ANY_SIGHTING} LIMIT 1) sighted ON true
            WHERE own.id IS NOT NULL OR sighted.call_id IS NOT NULL
        """
        with connection.cursor() as cursor:
            execute_often(cursor, statement, [*pairs(keys), source, source])
            both = cursor.fetchall()
        rows = [Entry(*row[:_FIELDS]) for row in both if row[0]]
        sightings = [decoded(*row[_FIELDS:]) for row in both if row[_FIELDS]]
        # A sighting comes last, since the row of a joined call also holds what other sources said.
        self.by_key = {key_of(report, id_scope): report for report in (*rows, *sightings)}
        self.joined_calls = {report.id for report in sightings}
