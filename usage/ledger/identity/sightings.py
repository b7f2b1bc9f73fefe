"""One call, one row. Within a tenant, reports from different sources that share an id are joined.

Each report is kept as a sighting, and the row is made from them all, so the order in which they came does not matter.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter

import msgspec
from django.db import connection

from usage.db.bulk import copy_rows
from usage.db.prepared import execute_often
from usage.ledger.entry import COLUMNS, Entry
from usage.ledger.identity.ids import shared_ids
from usage.ledger.identity.joined_call import combined
from usage.ledger.identity.resends import keep_cost
from usage.ledger.rollups import id_array
from usage.ledger.table import PAIRS, CallTable, pairs, read_entries, register
from usage.metering.book import PriceBook
from usage.models import Sighting
from usage.models.calls import WITH_CALLERS_IDS
from usage.prices.store import current_book

SharedId = tuple[int, str]


# PostgreSQL answers these two once for a statement. They spare a ledger that has one source all the look-ups.
ANY_SIGHTING = "EXISTS (SELECT FROM usage_sighting)"
_ANY_OTHER_SOURCE = """(
    SELECT source <> (SELECT min(source) FROM usage_call) OR source <> (SELECT max(source) FROM usage_call) FROM batch
)"""


def _look_ups(condition: str) -> list[str]:
    return [
        f"SELECT id FROM usage_call WHERE tenant_id = shared.tenant AND {condition} AND {_ANY_OTHER_SOURCE}",
        f"SELECT call_id FROM usage_sighting WHERE tenant_id = shared.tenant AND {condition} AND {ANY_SIGHTING}",
    ]


_ELSEWHERE = "source <> (SELECT source FROM batch)"
_BY_SHARED_ID = [
    *_look_ups(f"response_id = shared.id AND response_id <> '' AND {_ELSEWHERE}"),
    *_look_ups(f"alternate_id = shared.id AND alternate_id <> '' AND {_ELSEWHERE}"),
]
_BY_OWN_ID = _look_ups(f"source = '{WITH_CALLERS_IDS}' AND external_id = shared.id")


@dataclass(eq=False)
class JoinedCall:
    rows: list[Entry]
    """The stored rows that the joined call replaces."""
    reports: dict[str, Entry]


class Joins:
    """Changes to the reports of some calls, and the rows that follow from them. Use it while the tenants are locked."""

    def __init__(self, call_ids: Collection[int]) -> None:
        """`call_ids` are the stored calls that may gain, change or lose a report."""
        self._calls: dict[int, JoinedCall] = {}
        self._by_shared_id: dict[SharedId, list[int]] = {}
        self._changed: dict[JoinedCall, None] = {}
        self._sighted: list[tuple[Entry, Sequence[Entry]]] = []
        self._replaced: set[int] = set()
        if call_ids:
            self._load(call_ids)

    def _load(self, call_ids: Collection[int]) -> None:
        sightings = sightings_of(call_ids)
        for row in read_entries("WHERE id = ANY(%s::bigint[]) ORDER BY id", [id_array(call_ids)]):
            reports = sightings.get(row.id, [row])
            self._calls[row.id] = JoinedCall([row], {report.source: report for report in reports})
            for shared_id in _ids_of(reports):
                self._by_shared_id.setdefault(shared_id, []).append(row.id)

    @cached_property
    def _book(self) -> PriceBook:
        return current_book()

    def reports_of(self, call_id: int) -> list[Entry]:
        return list(self._calls[call_id].reports.values()) if call_id in self._calls else []

    def put(self, report: Entry) -> bool:
        """Add a new or changed report to its call. Returns False if no other source knows that call."""
        if not self._calls:
            return False
        call = self._calls.get(report.id) or JoinedCall([], {})
        call.reports[report.source] = report
        for shared_id in _ids_of([report]):
            for call_id in self._by_shared_id.get(shared_id, ()):
                # Within one source, the caller's own ids decide what is one call.
                if self._calls[call_id].reports.keys().isdisjoint(call.reports):
                    self._absorb(call, self._calls[call_id])
        if len(call.reports) == 1 and call not in self._changed:
            return False
        self._changed[call] = None
        return True

    def _absorb(self, call: JoinedCall, other: JoinedCall) -> None:
        call.rows += other.rows
        call.reports |= other.reports
        self._changed.pop(other, None)
        for row in other.rows:
            self._calls[row.id] = call

    def withdraw(self, report: Entry) -> None:
        call = self._calls[report.id]
        del call.reports[report.source]
        self._changed[call] = None

    def new_rows(self) -> list[Entry]:
        """The rows to write for the calls that changed. Call it once, after the last change."""
        rows = []
        for call in self._changed:
            self._replaced.update(row.id for row in call.rows)
            stored = sorted(call.rows, key=lambda row: row.id)
            for reports in _linked_groups(list(call.reports.values())):
                rows.append(self._row_of(reports, stored.pop(0) if stored else None))
        register(rows)
        return rows

    def _row_of(self, reports: Sequence[Entry], held: Entry | None) -> Entry:
        if len(reports) == 1:
            row = msgspec.structs.replace(reports[0], id=0, advisors=())
        else:
            row = combined(reports)
            self._sighted.append((row, reports))
        row.price(self._book)
        if held:
            row.id = held.id
            keep_cost(row, held, self._book)
        row.fit_names()
        return row

    def write(self, table: CallTable, rows: Sequence[Entry]) -> None:
        """Write `rows`, which must include `new_rows`, and remove the stored rows that they replace."""
        gone = self._replaced.difference(row.id for row in rows)
        if self._replaced:
            forget_sightings(self._replaced)
        table.write(rows, remove=gone)
        if self._sighted:
            save_sightings(self._sighted)


def calls_sharing_ids(entries: Sequence[Entry]) -> set[int]:
    """The stored calls that another source reported under one of these entries' shared ids."""
    ids = _ids_of(entries)
    if not ids:
        return set()
    look_ups = _BY_SHARED_ID if entries[0].source == WITH_CALLERS_IDS else _BY_SHARED_ID + _BY_OWN_ID
    with connection.cursor() as cursor:
        # OFFSET keeps it one look-up an id, whatever the statistics say.
        execute_often(
            cursor,
            f"WITH batch AS (SELECT %s::text AS source) SELECT found.* "
            f"FROM {PAIRS} shared (tenant, id), LATERAL ({' UNION ALL '.join(look_ups)} OFFSET 0) found",
            [entries[0].source, *pairs(ids)],
        )
        return {row[0] for row in cursor.fetchall()}


def _ids_of(reports: Iterable[Entry]) -> set[SharedId]:
    ids = set()
    for report in reports:
        for shared_id in shared_ids(report):
            ids.add((report.tenant_id, shared_id))
    return ids


def _linked_groups(reports: list[Entry]) -> list[list[Entry]]:
    """Group reports by shared ids. A call splits when a linking report goes, or changes its tenant or response."""
    groups: list[list[Entry]] = []
    for report in reports:
        linked, apart = [report], []
        for group in groups:
            if _ids_of(group) & _ids_of([report]):
                linked += group
            else:
                apart.append(group)
        groups = [*apart, linked]
    return groups


SELECT_SIGHTINGS = (
    "SELECT call_id, tenant_id, (SELECT slug FROM usage_tenant WHERE id = tenant_id), entry FROM usage_sighting"
)
_COPIED = ("source", "external_id", "response_id", "alternate_id", "job_id")
_copied_values, _column_values = attrgetter(*_COPIED), attrgetter(*COLUMNS)
_decoder = msgspec.json.Decoder(Entry)


def decoded(call_id: int, tenant_id: int, tenant: str, text: str) -> Entry:
    entry = _decoder.decode(text)
    entry.id, entry.tenant_id, entry.tenant = call_id, tenant_id, tenant
    return entry


def encoded(entry: Entry) -> str:
    return msgspec.json.encode(dict(zip(COLUMNS, _column_values(entry), strict=True))).decode()


def sightings_of(call_ids: Collection[int]) -> dict[int, list[Entry]]:
    """Each call's sightings, by its id. A call that only one source reported is left out."""
    found: dict[int, list[Entry]] = {}
    with connection.cursor() as cursor:
        cursor.execute(f"{SELECT_SIGHTINGS} WHERE call_id = ANY(%s::bigint[])", [id_array(call_ids)])
        for row in cursor.fetchall():
            found.setdefault(row[0], []).append(decoded(*row))
    return found


def forget_sightings(call_ids: Iterable[int]) -> None:
    with connection.cursor() as cursor:
        cursor.execute("DELETE FROM usage_sighting WHERE call_id = ANY(%s::bigint[])", [id_array(call_ids)])


def save_sightings(joined: Iterable[tuple[Entry, Sequence[Entry]]]) -> None:
    """Each pair is a stored call, and the reports that it was made from."""
    rows = []
    for call, reports in joined:
        for report in reports:
            rows.append((call.tenant_id, call.id, encoded(report), *_copied_values(report)))
    copy_rows(Sighting._meta.db_table, ("tenant_id", "call_id", "entry", *_COPIED), rows)
