"""Going through an import's files, and adding up what became of their rows."""

from collections import Counter
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any

import msgspec

from usage.sources.files.batches import FileBatch, batches_of
from usage.sources.files.formats import Format
from usage.sources.files.formats.base import Export
from usage.sources.files.inputs import Input, Inputs
from usage.sources.files.many_logs import Findings, Reader, readers_of
from usage.sources.files.reading_ahead import in_a_thread
from usage.sources.rest.ingest import IngestReply, Rejection

OF_PRUNED_DAYS = "Calls of days that the server has pruned"
_MOST_WARNINGS = 50

OnBatch = Callable[[list[Rejection], float], None]
"""Called with a batch's rejected rows, which are not kept, and the share of the import that is done."""


class ImportReply(IngestReply):
    format: str = ""
    files: int = 0
    skipped: int = 0
    skipped_because: dict[str, int] = msgspec.field(default_factory=dict)
    rejected_rows: int = 0
    job_id: int | None = None
    dry_run: bool = False
    preview: Any = None


class Importer:
    def __init__(self, inputs: Inputs) -> None:
        self.inputs = inputs
        self.reply = ImportReply(format=",".join(each.name for each in inputs.formats), files=len(inputs.files))
        self.share_done = 0.0
        self._warnings = dict.fromkeys(inputs.warnings)
        self._doubts: Counter[str] = Counter()
        self._skipped: Counter[str] = Counter()
        self._exports: dict[Format, Export[Any]] = {}

    def batches(self) -> Generator[FileBatch, None, None]:
        with readers_of(self.inputs) as readers:
            batches = _joined(self._batches_of_each_file(readers))
            # The readers would stand still while a batch is stored, if nothing took what they have read.
            yield from in_a_thread(batches) if any(readers) else batches

    def _batches_of_each_file(self, readers: Sequence[Reader | None]) -> Iterator[FileBatch]:
        files = self.inputs.files
        whole, done = sum(file.size for file in files), 0
        for file, reader in zip(files, readers, strict=True):
            for batch in self._read_by(reader, file) if reader else self._read_here(file):
                self.share_done = (done + file.size * batch.share_read) / whole
                yield batch
            done += file.size

    def _read_here(self, file: Input) -> Iterator[FileBatch]:
        options = self.inputs.options
        with file.opened(options) as content:
            export = self._exports[file.format] = file.format(content, options)
            export.doubts = self._doubts
            try:
                yield from batches_of(export, file.name if len(self.inputs.files) > 1 else "")
            finally:
                self._warn(export.warnings())

    def _read_by(self, reader: Reader, file: Input) -> Iterator[FileBatch]:
        """The batches of the reader's next file, which is this one."""
        for item in reader:
            if isinstance(item, Findings):
                self._doubts.update(item.doubts)
                self._warn(item.warnings)
                return
            yield item.unpacked(self._exports[file.format])

    def _warn(self, warnings: list[str]) -> None:
        if len(self._warnings) < _MOST_WARNINGS:
            self._warnings |= dict.fromkeys(warnings)

    def count(self, batch: FileBatch, stored: IngestReply) -> None:
        self.reply.accepted += stored.accepted
        self.reply.updated += stored.updated
        self.reply.duplicates += stored.duplicates
        self.reply.rejected_rows += len(stored.rejected)
        skipped = batch.skipped + batch.export.skipped
        batch.export.skipped.clear()
        self.reply.skipped += skipped.total()
        self._skipped += skipped
        self._warn(stored.warnings)

    def finish(self, *warnings: str) -> ImportReply:
        reply = self.reply
        reply.skipped_because = dict(self._skipped.most_common())
        reply.warnings = [*self._warnings, *(f"{doubt}: {rows:,}." for doubt, rows in self._doubts.items()), *warnings]
        stored = reply.accepted or reply.updated or reply.duplicates
        if not (stored or reply.rejected_rows or self._skipped[OF_PRUNED_DAYS]):
            reply.warnings.append("The file holds no calls." if reply.files == 1 else "The files hold no calls.")
        return reply


def _joined(batches: Iterator[FileBatch]) -> Iterator[FileBatch]:
    """Small files of one format share a batch, since each batch costs a transaction."""
    pending: FileBatch | None = None
    for batch in batches:
        if pending and type(pending.export) is type(batch.export):
            pending.extend(batch)
        else:
            if pending:
                yield pending
            pending = batch
        if pending.is_full or not batch.export.shares_batches:
            yield pending
            pending = None
    if pending:
        yield pending
