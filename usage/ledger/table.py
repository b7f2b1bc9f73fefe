"""Reading and writing the calls table in bulk, with every total kept in step, and refreshing its statistics."""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from operator import attrgetter
from typing import Any

import msgspec
from django.db import connection
from django.db.backends.utils import CursorWrapper
from django.utils import timezone

from usage import exactjson
from usage.db.bulk import copy_rows
from usage.db.prepared import execute_often
from usage.ledger.changes import STAMP
from usage.ledger.entry import COLUMNS, JSON_COLUMNS, Entry
from usage.ledger.rollups import DAILY_SPEND, ROLLUPS, SUPERSEDED, Rollup, adding_statement, id_array
from usage.ledger.tenant_locks import turn_of
from usage.metering.cost import Rates
from usage.models import RateCard
from usage.prices.names import note_used_models

# SQL for the fields of an entry that are not columns.
_DERIVED = {
    "tenant": "(SELECT slug FROM usage_tenant WHERE id = usage_call.tenant_id)",
    "time_assumed": "false",
    "rates": "NULL",
    "advisors": "ROW()",
    "from_users_key": "false",
}


def _selected(field: str) -> str:
    if field in _DERIVED:
        return f"{_DERIVED[field]} AS {field}"
    if field in JSON_COLUMNS:
        return f"usage_call.{field}::text"
    return f"usage_call.{field}"


SELECT_ENTRIES = f"SELECT {', '.join(map(_selected, Entry.__struct_fields__))} FROM usage_call"

Request = tuple[int, str]


def read_entries(clauses: str, parameters: Sequence[Any] = ()) -> list[Entry]:
    with connection.cursor() as cursor:
        cursor.execute(f"{SELECT_ENTRIES} {clauses}", parameters)
        return [Entry(*row) for row in cursor.fetchall()]


@contextmanager
def locked(tenant_ids: Collection[int]) -> Iterator["CallTable"]:
    """One transaction in which nobody else writes these tenants' calls or totals.

    Every writer takes its tenants' rows first and in the same order, so writers cannot deadlock, and what one
    reads inside stays true until it commits. Readers and budget reservations are not held up.
    """
    with turn_of(tenant_ids) as cursor:
        yield CallTable(cursor)


class CallTable:
    def __init__(self, cursor: CursorWrapper) -> None:
        self._cursor = cursor
        self.largest_run = 0
        """The tokens of the largest run that calls have been added to."""

    def write(self, entries: Sequence[Entry], remove: Collection[int] = ()) -> None:
        """Insert the entries that have no id, replace those that have one, and remove the calls with these ids."""
        replaced = [entry.id for entry in entries if entry.id]
        leaving = [*remove, *replaced]
        requests = {(entry.tenant_id, entry.request_id) for entry in entries if entry.request_id}
        stale = []
        if leaving:
            for rollup in ROLLUPS:
                stale.append((rollup, rollup.subtract(self._cursor, id_array(leaving))))
            requests |= self._delete(leaving)
        if entries:
            self._insert(entries)
        for rollup, row_ids in stale:
            rollup.tidy(self._cursor, row_ids)
        if requests:
            self._mark_superseded(requests)

    def _delete(self, ids: Iterable[int]) -> set[Request]:
        self._cursor.execute(
            "WITH gone AS (DELETE FROM usage_call WHERE id = ANY(%s::bigint[]) RETURNING tenant_id, request_id) "
            "SELECT * FROM gone WHERE request_id <> ''",
            [id_array(ids)],
        )
        return set(self._cursor.fetchall())

    def _insert(self, entries: Sequence[Entry]) -> None:
        self._number([entry for entry in entries if not entry.id])
        now = timezone.now()
        for entry in entries:
            entry.stored_at = entry.stored_at or now
            entry.superseded = entry.superseded and bool(entry.request_id)
        copy_in(self._cursor, entries)
        names = tuple(rollup.name for rollup in ROLLUPS if _counts_any(rollup, entries))
        execute_often(self._cursor, adding_statement(names), [id_array(entry.id for entry in entries)])
        self.largest_run = max(self.largest_run, self._cursor.fetchone()[0])

    def _number(self, entries: Sequence[Entry]) -> None:
        self._cursor.execute(
            "SELECT array(SELECT nextval('usage_call_id_seq') FROM generate_series(1, %s))", [len(entries)]
        )
        for entry, number in zip(entries, self._cursor.fetchone()[0], strict=True):
            entry.id = number

    def _mark_superseded(self, requests: Collection[Request]) -> None:
        self._cursor.execute(
            f"""
            SELECT attempt.id FROM {PAIRS} request (tenant, id), LATERAL (
                SELECT id, superseded <> ({SUPERSEDED}) AS wrong FROM usage_call
                WHERE tenant_id = request.tenant AND request_id = request.id AND request_id <> ''
            ) attempt
            WHERE wrong
            """,
            pairs(requests),
        )
        if rows := self._cursor.fetchall():
            ids = id_array(row[0] for row in rows)
            stale = DAILY_SPEND.subtract(self._cursor, ids)
            self._cursor.execute(
                f"UPDATE usage_call SET superseded = NOT superseded, {STAMP} WHERE id = ANY(%s::bigint[])", [ids]
            )
            DAILY_SPEND.add(self._cursor, ids)
            DAILY_SPEND.tidy(self._cursor, stale)


def _counts_any(rollup: Rollup, entries: Sequence[Entry]) -> bool:
    if not rollup.needs:
        return True
    values: set[object] = set()
    for column in rollup.needs:
        values.update(map(attrgetter(column), entries))
    return not values <= {None, ""}


PAIRS = "ROWS FROM (unnest(%s::int[]), json_array_elements_text(%s::json))"


def pairs(keys: Collection[tuple[int, str]]) -> list[str]:
    """The two parameters of `PAIRS`, a table of (tenant id, text)."""
    return [id_array(tenant_id for tenant_id, _ in keys), exactjson.dumps([text for _, text in keys])]


_UNREGISTERED = """
    SELECT
        EXISTS (
            SELECT FROM json_array_elements(%s::json) used WHERE NOT EXISTS (
                SELECT FROM usage_usedmodel WHERE provider = used ->> 0 AND name = used ->> 1 OFFSET 0
            )
        ),
        ARRAY(SELECT card FROM unnest(%s::bigint[]) card WHERE NOT EXISTS (SELECT FROM usage_ratecard WHERE id = card))
"""


def register(entries: Sequence[Entry]) -> None:
    """Store the rate cards and model names that the entries refer to.

    Call it before `locked`: all tenants share these rows, so holding one in a long transaction stalls the others.
    """
    if not entries:
        return
    names = {(entry.provider, entry.model) for entry in entries if entry.model}
    cards = {entry.rates.id: entry.rates for entry in entries if entry.rates}
    with connection.cursor() as cursor:
        execute_often(cursor, _UNREGISTERED, [exactjson.dumps(list(names)), id_array(cards)])
        has_new_names, new_cards = cursor.fetchone()
    if has_new_names:
        note_used_models(names)
    if new_cards:
        RateCard.objects.bulk_create([_card_of(cards[id]) for id in sorted(new_cards)], ignore_conflicts=True)


def _card_of(rates: Rates) -> RateCard:
    return RateCard(rates.id, {unit: f"{rate:f}" for unit, rate in rates.rates.items()}, rates.origin, rates.caveat)


_COPY_CSV = rf"COPY usage_call ({', '.join(COLUMNS)}) FROM STDIN WITH (FORMAT csv, NULL 'null', ESCAPE E'\\')"
_OTHER_ESCAPE = re.compile(rb'\\[^"\\]')
_column_values = attrgetter(*COLUMNS)
_encoder = msgspec.json.Encoder()


def copy_in(cursor: CursorWrapper, entries: Sequence[Entry]) -> None:
    rows = list(map(_column_values, entries))
    if text := _as_csv(rows):
        with connection.wrap_database_errors, cursor.copy(_COPY_CSV) as copy:
            copy.write(text)
    else:
        copy_rows("usage_call", COLUMNS, rows)


def _as_csv(rows: Sequence[tuple[object, ...]]) -> bytes | None:
    """A flat JSON array without its brackets is a row of CSV, and msgspec writes it far faster than psycopg writes one.

    The two agree on escaped quotes and backslashes. Returns None if there is any other escape, as for a line break.
    """
    lines = _encoder.encode_lines(rows)
    if _OTHER_ESCAPE.search(lines) and b"\\" in lines.replace(b"\\\\", b"").replace(b'\\"', b""):
        return None
    return lines[1:-2].replace(b"]\n[", b"\n") + b"\n"


_TABLES = ["usage_call", "usage_run", "usage_case", "usage_sighting"]


def refresh_if_taken_for_empty() -> None:
    """After a dry run or an undone import, the statistics may say that a table has pages but no rows.

    Any index then seems as good as the right one, and each look-up reads it whole until autovacuum next comes by.
    """
    with connection.cursor() as cursor:
        cursor.execute(
            "SELECT relname FROM pg_class WHERE oid = ANY(%s::regclass[]) AND reltuples = 0 AND relpages > 0", [_TABLES]
        )
        if names := [row[0] for row in cursor.fetchall()]:
            cursor.execute(f"ANALYZE (SKIP_LOCKED) {', '.join(names)}")
