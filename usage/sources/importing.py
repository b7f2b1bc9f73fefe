"""Calls from a file, stored batch by batch in flat memory."""

import sqlite3
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, field

from usage.errors import BadInput
from usage.files import Columns, InputFile, Row
from usage.ledger.entry import Entry
from usage.pipeline import price_and_store
from usage.sources.ingest import IngestReply, Rejection, sent_id
from usage.sources.records import COUNT_FIELDS, FIELD_NAMES, entry_from

BATCH_ROWS = 5000
BATCH_BYTES = 8 * 1024 * 1024

_COUNTS = (*COUNT_FIELDS, "latencyMs", "promptChars", "responseChars")
_OBJECTS = ("usage", "response", "metadata", "payloadSummary", "tags")
_NOT_TEXT = {"calledAt", "reportedCostUsd", *_COUNTS, *_OBJECTS}
COLUMNS = Columns(
    texts=[name for name in FIELD_NAMES.values() if name not in _NOT_TEXT],
    times=["calledAt"],
    counts=_COUNTS,
    amounts=["reportedCostUsd"],
    objects=_OBJECTS,
    aliases={
        **dict.fromkeys(("timestamp", "time", "date", "createdAt"), "calledAt"),
        **{f"usage.{name}": name for name in COUNT_FIELDS},
        "promptTokens": "inputTokens",
        "completionTokens": "outputTokens",
    },
)


@dataclass
class _Batch:
    entries: list[Entry] = field(default_factory=list)
    rejected: list[Rejection] = field(default_factory=list)


def import_calls(file: InputFile, tenant: str) -> Iterator[IngestReply]:
    """Yields a reply for each batch once it is committed. `tenant` gets the calls that name none."""
    with closing(_RowIds()) as ids, ThreadPoolExecutor(1) as parser:
        batches = _batches(file.rows(COLUMNS), tenant, ids)
        upcoming = parser.submit(next, batches, None)
        while batch := upcoming.result():
            # Python parses the next batch while PostgreSQL stores this one.
            upcoming = parser.submit(next, batches, None)
            reply = IngestReply(rejected=batch.rejected)
            reply.count(price_and_store(batch.entries))
            yield reply


def _batches(rows: Iterable[Row], tenant: str, ids: "_RowIds") -> Iterator[_Batch]:
    batch, size, derive_id = _Batch(), 0, ids.derive
    for index, row in enumerate(rows):
        try:
            batch.entries.append(entry_from(row.checked(), tenant=tenant, now=None, derive_id=derive_id))
        except BadInput as error:
            batch.rejected.append(Rejection(index, sent_id(row.fields), f"{row.place}: {error}"))
        size += row.size
        if size > BATCH_BYTES or (index + 1) % BATCH_ROWS == 0:
            yield batch
            batch, size = _Batch(), 0
    yield batch


class _RowIds:
    """Ids for rows that have none: the same on every import, and different for equal rows of one file.

    Equal rows may be far apart, so every row is counted, in a scratch database that spills to disk.
    """

    def __init__(self) -> None:
        self._seen = sqlite3.connect("", check_same_thread=False)
        self._seen.execute("PRAGMA journal_mode = OFF")
        self._seen.execute(
            "CREATE TABLE seen (time, content, tenant, copies, PRIMARY KEY (time, content, tenant)) WITHOUT ROWID"
        )

    def derive(self, entry: Entry) -> str:
        # With the time first, a file in order of time fills this table and the ledger's index in order too.
        second = int(entry.called_at.timestamp())
        copy = self._copy((second, entry.content_hash, entry.tenant))
        return f"row-{second}-{entry.content_hash % 2**64:016x}-{copy}"

    def close(self) -> None:
        self._seen.close()

    def _copy(self, key: tuple[int, int, str]) -> int:
        if self._seen.execute("INSERT OR IGNORE INTO seen VALUES (?, ?, ?, 1)", key).rowcount:
            return 1
        same = "time = ? AND content = ? AND tenant = ?"
        self._seen.execute(f"UPDATE seen SET copies = copies + 1 WHERE {same}", key)
        return self._seen.execute(f"SELECT copies FROM seen WHERE {same}", key).fetchone()[0]
