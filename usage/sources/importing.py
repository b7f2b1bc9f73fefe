"""Calls from a file, stored batch by batch in flat memory."""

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
from usage.sources.row_ids import RowIds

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
    with closing(RowIds()) as ids, ThreadPoolExecutor(1) as parser:
        batches = _batches(file.rows(COLUMNS), tenant, ids)
        upcoming = parser.submit(next, batches, None)
        while batch := upcoming.result():
            # Python parses the next batch while PostgreSQL stores this one.
            upcoming = parser.submit(next, batches, None)
            ids.match_earlier_imports(batch.entries)
            reply = IngestReply(rejected=batch.rejected)
            reply.count(price_and_store(batch.entries))
            yield reply


def _batches(rows: Iterable[Row], tenant: str, ids: RowIds) -> Iterator[_Batch]:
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
