"""What every format has in common, and what other tools' tables do."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

from usage import values
from usage.errors import BadInput, shown
from usage.files import Columns, InputFile, ReadOptions, Row
from usage.files.columns import folded, is_heading
from usage.hashing import fingerprint, in_hex
from usage.ledger.batch import with_advisors
from usage.ledger.entry import Entry
from usage.metering.book import PriceBook
from usage.metering.counts import Counts
from usage.models.tenants import DEFAULT_TENANT
from usage.pipeline import Stored, price_all, store_with_warnings
from usage.prices.store import current_book
from usage.sources.rest.ingest import IngestReply

Call = TypeVar("Call")
Json = dict[str, Any]

_MOST_LISTED = 40


@dataclass(frozen=True)
class ImportOptions:
    tenant: str = ""
    """The tenant for the calls that name none. Empty where the user chose none."""
    format: str = ""
    called_at: datetime | None = None
    """The time of the rows that have none."""
    mapped: Mapping[str, str] = field(default_factory=dict)
    """By a column's heading, the field that it holds, or "" to leave it out."""
    reading: ReadOptions = field(default_factory=ReadOptions)
    user: str = ""
    tags: Mapping[str, str] = field(default_factory=dict)
    """Like `user`, for the calls that have none of their own."""
    only_logs: bool = False
    """Whether to refuse all but coding agents' logs, which are the files that can be read with no database."""


class Skipped(NamedTuple):
    """A row that is no call."""

    reason: str


class NotUnderstood(BadInput):
    """The file as a whole would be read wrongly, so none of it is stored."""

    def __init__(self, reason: str, field: str = "", *, flags: str = "") -> None:
        """`flags` says what to pass to the command, which a page leaves out."""
        super().__init__(f"{reason} {flags}".strip(), field)
        self.finding = reason


class Export(Generic[Call]):
    """One file in one format. `rows` and `read` run in a thread of their own, and must not use the database."""

    name: ClassVar[str]
    title: ClassVar[str]
    has_side_files: ClassVar[bool] = False
    """Whether the tool keeps other files in the same folders, which an import skips."""
    shares_batches: ClassVar[bool] = True
    """Whether `store` can also take the calls of other files in this format."""

    def __init__(self, file: InputFile, options: ImportOptions) -> None:
        self.file = file
        self.options = options
        self.tenant = options.tenant or DEFAULT_TENANT
        self.doubts: Counter[str] = Counter()
        """How many rows each warning is about."""
        self.skipped: Counter[str] = Counter()
        """By reason, the count of rows that turn out not to be calls only when they are stored."""

    @staticmethod
    def recognises(sample: Json) -> bool:
        """Whether this object, or this header as keys, is of the format."""
        raise NotImplementedError

    @staticmethod
    def skim(line: bytes) -> Json | None:
        """The fields of a line of JSON that `read` needs, where decoding only those is much quicker."""
        return None

    def check(self) -> None:
        """Raise `NotUnderstood` if importing the file would go wrong as a whole."""

    def rows(self) -> Iterator[Row]:
        """A JSON file's objects, taken out of any envelope."""
        for document in self.file.documents(self.skim):
            if document.error:
                yield Row("line", document.line, {}, document.error, item=document.item)
            elif records := self._enveloped(document.value):
                for item, record in enumerate(records, 1):
                    yield _object_row(document.line, record, item)
            else:
                yield _object_row(document.line, document.value, document.item)

    def _enveloped(self, value: object) -> list[Any]:
        if isinstance(value, dict) and not self.recognises(value):
            for inner in value.values():
                if isinstance(inner, list) and inner and isinstance(inner[0], dict) and self.recognises(inner[0]):
                    return inner
        return []

    def read(self, row: Row) -> Call | Skipped:
        """Raises BadInput to reject the row."""
        raise NotImplementedError

    def add_defaults(self, call: Call) -> None:
        """Give a call that has been read the user and the tags of the options, unless it has its own."""

    def store(self, calls: Sequence[Call], indexes: Sequence[int], job_id: int | None) -> IngestReply:
        raise NotImplementedError

    def warnings(self) -> list[str]:
        """What the user should know once the file has been read, besides `doubts`."""
        return self.file.notes


class EntryExport(Export[Entry]):
    """A format whose rows become sealed entries of one source."""

    priced_from: PriceBook | None = None
    """The book from which the next batch has been priced already, if any."""

    def add_defaults(self, call: Entry) -> None:
        call.take_defaults(self.options.user, self.options.tags)

    def store(self, calls: Sequence[Entry], indexes: Sequence[int], job_id: int | None) -> IngestReply:
        mark_as_imported(calls, job_id)
        book = current_book()
        if book is not self.priced_from:
            price_all(calls, book)
        outcomes, warnings = self._store_priced(calls, job_id)
        reply = IngestReply(warnings=list(warnings.values()))
        reply.count(outcomes, calls, indexes)
        return reply

    def _store_priced(self, calls: Sequence[Entry], job_id: int | None) -> Stored:
        return store_with_warnings(calls)


def _object_row(line: int, value: object, item: int) -> Row:
    if isinstance(value, dict):
        return Row("line", line, value, item=item)
    return Row("line", line, {}, BadInput(f"must be a JSON object, not {shown(value)}"), item=item)


def mark_as_imported(entries: Iterable[Entry], job_id: int | None) -> None:
    for entry in with_advisors(entries):
        entry.job_id = job_id


def has_keys(sample: Json, *names: str) -> bool:
    """Whether the sample has all of these keys, in any case and with any punctuation."""
    keys = {folded(key) for key in sample if is_heading(key)}
    return all(folded(name) in keys for name in names)


def listed(names: Collection[str]) -> str:
    shown_names = [shown(name) for name in list(names)[:_MOST_LISTED]]
    if len(names) > _MOST_LISTED:
        shown_names.append(f"and {len(names) - _MOST_LISTED:,} more")
    return ", ".join(shown_names) or "none"


def require_columns(export: Export[Any], needed: Sequence[str]) -> None:
    """Stop a table that lacks a column without which its figures would be wrong."""
    first = next(export.rows(), None)
    if first is None or (first.error and not first.fields):
        return
    present = export.file.header or first.fields.keys()
    if missing := [name for name in needed if name not in present]:
        found = export.file.headings or list(first.fields)
        raise NotUnderstood(
            f"The file looks like {export.title}, but lacks {listed(missing)}. Its columns are {listed(found)}. "
            "Export it again with all its columns, or give them those names."
        )


class TableExport(EntryExport):
    columns: ClassVar[Columns]
    needed: ClassVar[tuple[str, ...]]

    def __init__(self, file: InputFile, options: ImportOptions) -> None:
        super().__init__(file, options)
        self._copies: Counter[str] = Counter()

    def check(self) -> None:
        require_columns(self, self.needed)

    def rows(self) -> Iterator[Row]:
        return self.file.rows(self.columns)

    def time_of(self, fields: Json, column: str) -> datetime:
        if time := values.optional(column, values.moment, fields.get(column)) or self.options.called_at:
            return time
        raise BadInput("is missing; --called-at dates such rows", column)

    def id_of(self, called_at: datetime, model: str, counts: Counts | None) -> str:
        """An id for a row that has none. It leaves out the cost and the labels, which a later export may revise."""
        numbers = counts and [counts.input, counts.output, counts.cache_read, counts.cache_write]
        call_id = f"{called_at:%Y%m%dT%H%M%S.%f}-{in_hex(fingerprint([model, numbers]))}"
        if called_at.microsecond:
            return f"{call_id}-1"
        # A spreadsheet has dropped the milliseconds, so equal rows may be different calls.
        self._copies[call_id] += 1
        return f"{call_id}-{self._copies[call_id]}"


def count_in(fields: Json, column: str) -> int:
    return values.optional(column, values.count, fields.get(column)) or 0
