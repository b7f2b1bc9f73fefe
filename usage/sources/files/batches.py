"""The calls of a file, read and stored batch by batch in flat memory."""

from collections import Counter
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from usage.errors import BadInput
from usage.files.endings import Ending
from usage.metering.book import PriceBook
from usage.pipeline import price_all
from usage.prices.store import current_book
from usage.sources.files.formats.base import Export, Skipped
from usage.sources.files.formats.calls import COLUMNS as COLUMNS
from usage.sources.files.formats.calls import Notes, OwnCalls
from usage.sources.files.reading_ahead import PackedEntries, can_fork, in_a_child_process, in_a_thread, pack, unpack
from usage.sources.rest.ingest import IngestReply, Rejection, sent_id

BATCH_ROWS = 5000
BATCH_BYTES = 8 * 1024 * 1024

_MANY_CALLS = 100


@dataclass
class FileBatch:
    export: Export[Any]
    calls: list[Any] = field(default_factory=list)
    indexes: list[int] = field(default_factory=list)
    """The place of each call's row in its file."""
    rejected: list[Rejection] = field(default_factory=list)
    skipped: Counter[str] = field(default_factory=Counter)
    size: int = 0
    unended: Any = None
    """The call of a table's last row, if that has no line break."""
    ending: Ending | None = None
    share_read: float = 1.0

    @property
    def is_full(self) -> bool:
        return len(self.calls) + len(self.rejected) >= BATCH_ROWS or self.size > BATCH_BYTES

    def extend(self, other: "FileBatch") -> None:
        self.calls += other.calls
        self.indexes += other.indexes
        self.rejected += other.rejected
        self.skipped += other.skipped
        self.size += other.size
        if other.ending:
            self.unended, self.ending = other.unended, other.ending

    def store(self, job_id: int | None) -> IngestReply:
        reply = self.export.store(self.calls, self.indexes, job_id)
        if reply.rejected:
            reply.rejected = sorted(self.rejected + reply.rejected, key=lambda rejection: rejection.index)
        else:
            reply.rejected = self.rejected
        return reply

    def packed(self) -> "PackedBatch":
        emptied: dict[str, Any] = {"export": None, "calls": [], "unended": None}
        return PackedBatch(replace(self, **emptied), pack(self.calls))


class PackedBatch(NamedTuple):
    """A batch of entries on its way from another process."""

    rest: FileBatch
    calls: PackedEntries

    def unpacked(self, export: Export[Any]) -> FileBatch:
        batch = self.rest
        batch.export, batch.calls = export, unpack(self.calls)
        if batch.ending:
            batch.unended = batch.calls[-1]
        return batch


def batches_of(export: Export[Any], file_name: str = "") -> Iterator[FileBatch]:
    """With a `file_name`, each rejection starts with it."""
    with closing(read_batches(export, file_name)) as batches:
        first = next(batches)
        if isinstance(export, OwnCalls) and _has_far_to_go(first) and can_fork():
            others = _read_on_another_core(batches, export)
        else:
            others = in_a_thread(batches)
        yield first
        del first
        yield from others


def _has_far_to_go(first: FileBatch) -> bool:
    return first.is_full and len(first.calls) >= _MANY_CALLS


def _read_on_another_core(batches: Iterator[FileBatch], export: OwnCalls) -> Iterator[FileBatch]:
    """The child process prices the calls too, which makes the two processes about equally busy."""
    book = current_book()
    for packed, notes in in_a_child_process(_priced_and_packed(batch, export, book) for batch in batches):
        export.take_notes(notes)
        export.priced_from = book
        yield packed.unpacked(export)


def _priced_and_packed(batch: FileBatch, export: OwnCalls, book: PriceBook) -> tuple[PackedBatch, Notes]:
    price_all(batch.calls, book)
    return batch.packed(), export.notes()


def read_batches(export: Export[Any], file_name: str) -> Generator[FileBatch, None, None]:
    batch, read = FileBatch(export), export.read
    has_defaults = export.options.user or export.options.tags
    for index, row in enumerate(export.rows()):
        try:
            call = read(row)
        except BadInput as error:
            place = f"{file_name}, {row.place}" if file_name else row.place
            batch.rejected.append(Rejection(index, sent_id(row.fields), f"{place}: {error}"))
        else:
            if type(call) is Skipped:
                batch.skipped[call.reason] += 1
                continue
            if has_defaults:
                export.add_defaults(call)
            batch.calls.append(call)
            batch.indexes.append(index)
            if row.unended and row.unit == "row":
                batch.unended, batch.ending = call, export.file.ending()
        batch.size += row.size
        if batch.is_full:
            batch.share_read = export.file.share_read
            yield batch
            batch = FileBatch(export)
    yield batch
