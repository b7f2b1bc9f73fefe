"""An open file: what format it is in, and its rows."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from hashlib import blake2b
from itertools import islice
from typing import TYPE_CHECKING, Any

from usage.errors import BadInput, shown
from usage.files import encoding
from usage.files.columns import Columns, Row
from usage.files.content import Content, Cursor, Origin, content_of
from usage.files.conventions import Conventions, is_no_value
from usage.files.delimited import SEPARATORS, Cells, delimited_rows
from usage.files.documents import Document, DocumentReader, Skim
from usage.files.endings import Ending
from usage.files.objects import json_rows, objects_in
from usage.files.options import ReadOptions
from usage.files.tables import FileTable, Header, find_header, top_rows

if TYPE_CHECKING:
    from usage.files.workbook import Workbook

_HEAD = 64 * 1024
_SEARCHED_SHEETS = 50
_SAMPLED_DOCUMENTS = 200
_JSON_START = re.compile(rb'(\xef\xbb\xbf)?\s*+(\{|\[\s*+([\[\]{"\d]|null|\Z))')
_JSON_LINE = re.compile(rb'[\r\n](\[\s*+)?\{\s*+"[^"\n]++"\s*+:')
_JSON_UNDER_REMARK = re.compile(rb"(\xef\xbb\xbf)?(\s*+(#|//|```).*+\n)++\s*+[\[{]")
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old Excel file, or a workbook with a password",
    b"%PDF": "a PDF",
    b"\x89PNG": "an image",
    b"\xff\xd8\xff": "an image",
    b"\x1f\x8b": "gzipped twice",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"\xfd7zXZ": "compressed with xz",
    b"BZh9": "compressed with bzip2",
}


class NoHeader(BadInput):
    """The file is no table of the columns that were asked for."""


class Parquet(BadInput):
    """The file is in a format that exports offer beside CSV, so a caller may know what to choose instead."""


@contextmanager
def open_file(origin: Origin, options: ReadOptions | None = None) -> Iterator["InputFile"]:
    with ExitStack() as resources:
        yield InputFile(content_of(origin, resources), options or ReadOptions(), resources)


class InputFile:
    def __init__(self, content: Content, options: ReadOptions, resources: ExitStack) -> None:
        self.notes: list[str] = []
        """What the reader assumed or left out, for the user to see."""
        self.header: frozenset[str] = frozenset()
        """The fields that a table has columns for, once its first row has been read."""
        self.headings: list[str] = []
        """A table's headings as the file spells them, once its first row has been read."""
        self.above_header: list[list[Any]] = []
        """The rows above a table's header, once its first row has been read."""
        self._options, self._resources = options, resources
        head = content.head(_HEAD)
        if head.startswith(b"PAR1"):
            raise Parquet("The file is a Parquet file. Save it as CSV, xlsx or JSON.")
        for start, kind in _OTHER_FORMATS.items():
            if head.startswith(start):
                raise BadInput(f"The file is {kind}. Save it as CSV, xlsx or JSON.")
        self._is_workbook = head.startswith(b"PK\x03\x04")
        self._content = content if self._is_workbook else self._in_utf8(content, head)
        self._cursor = self._content.cursor()

    @property
    def share_read(self) -> float:
        return min(1, self._cursor.position / max(1, self._content.size))

    @property
    def is_json(self) -> bool:
        """Whether it starts as JSON does, or has JSON under a first line such as a comment."""
        head = b"" if self._is_workbook else self._content.head(_HEAD)
        return bool(_JSON_START.match(head) or _JSON_UNDER_REMARK.match(head))

    def documents(self, skim: Skim | None = None) -> Iterator[Document]:
        if self._is_workbook:
            raise BadInput("The file is a workbook or a zip archive, but JSON is needed here.")
        return self._documents(self._restart(), skim)

    def samples(self) -> Iterator[dict[str, Any]]:
        """Samples for recognising the format: the rows that could be a header, as keys, or the first objects."""
        head = b"" if self._is_workbook else self._content.head(_HEAD)
        if not _JSON_START.match(head):
            for headings in self._top_rows():
                yield dict.fromkeys(headings)
        if _JSON_START.match(head) or _JSON_LINE.search(head):
            for document in islice(self._documents(None), _SAMPLED_DOCUMENTS):
                yield from objects_in(document.value)

    def ending(self) -> Ending:
        return Ending.of(self._content)

    def digest(self) -> bytes:
        """The same for every copy of a file, gzipped or not."""
        whole = blake2b()
        for chunk in self._content.chunks():
            whole.update(chunk)
        return whole.digest()

    def continues(self, ending: Ending) -> bool:
        """Whether this is a later state of the file that had this ending, in which the last line has grown."""
        return not self._is_workbook and ending.is_continued_in(self._content)

    def rows(self, columns: Columns) -> Iterator[Row]:
        if self._is_workbook:
            return self._workbook_rows(columns)
        head = self._content.head(_HEAD)
        if _JSON_START.match(head) or (len(head) < _HEAD and not head.strip(b"\xef\xbb\xbf \t\r\n")):
            return self._json_rows(columns)
        found = {mark: find_header(delimited_rows(self._content.open(), mark), columns) for mark in SEPARATORS}
        headers = {mark: header for mark, header in found.items() if header}
        separator = max(headers, key=lambda mark: len(headers[mark].fields), default=None)
        late_json = _JSON_LINE.search(head)
        if late_json and (separator is None or headers[separator].number > head.count(b"\n", 0, late_json.start()) + 1):
            # The file is JSON under a first line of something else, such as a comment.
            return self._json_rows(columns)
        if separator is None:
            raise self._no_header(columns)
        return self._table_rows(
            lambda cursor: delimited_rows(self._content.open(cursor), separator), headers[separator], columns, separator
        )

    def _in_utf8(self, content: Content, head: bytes) -> Content:
        name = encoding.marked_encoding(head)
        if self._options.encoding:
            named = encoding.named_encoding(self._options.encoding)
            name = name or named
        if name is None and not encoding.is_utf8(content):
            name, found = encoding.likely_encoding(content), "Some bytes are not UTF-8"
            if name != encoding.UTF8:
                word = shown(encoding.word_as_read(content, name))
                found = f"The file was read as {name}, which gives words such as {word}"
            self._note(f"{found}; --encoding names another encoding.")
        return encoding.in_utf8(content, name or encoding.UTF8, self._resources)

    def _note(self, note: str) -> None:
        if note not in self.notes:
            self.notes.append(note)

    def _top_rows(self) -> Iterator[list[str]]:
        if self._is_workbook:
            tables = [self._book.rows(name) for name in self._sheets()]
        else:
            tables = [delimited_rows(self._content.open(), mark) for mark in SEPARATORS]
        for table in tables:
            yield from top_rows(table)

    def _no_header(self, columns: Columns) -> "NoHeader":
        wanted = ", ".join([*columns.times[:1], *columns.texts[:3], *columns.counts[:2], *columns.amounts[:2]])
        self.headings = max(self._top_rows(), key=len, default=[])
        return NoHeader(f"The file is not JSON, and no row near its top is a header with columns such as {wanted}.")

    def _restart(self) -> Cursor:
        self._cursor = self._content.cursor()
        return self._cursor

    def _documents(self, cursor: Cursor | None, skim: Skim | None = None) -> Iterator[Document]:
        return iter(DocumentReader(self._content.open(cursor), skim))

    def _json_rows(self, columns: Columns) -> Iterator[Row]:
        def records() -> Iterator[dict[str, Any]]:
            return (row.fields for row in json_rows(self._documents(None), columns))

        time = Conventions(columns, self._options, records).time
        for row in json_rows(self._documents(self._restart()), columns, time):
            for name in columns.times:
                if name in row.fields:
                    try:
                        row.fields[name] = time(row.fields[name])
                    except BadInput as error:
                        row.error = error.within(name)
            for name in columns.optional:
                if name in row.fields and is_no_value(row.fields[name]):
                    row.fields[name] = None
            yield row

    @cached_property
    def _book(self) -> "Workbook":
        # openpyxl takes a fifth of a second to import, which no other format should pay.
        from usage.files.workbook import Workbook

        return Workbook(self._content.open(self._restart()), self._content.size, self._resources)

    def _sheets(self) -> list[str]:
        book, wanted = self._book, self._options.sheet
        if wanted and wanted not in book.sheets:
            raise BadInput(f"There is no sheet {shown(wanted)}; the workbook has {_listed(book.sheets)}.")
        if wanted:
            return [wanted]
        return [name for name in book.sheets if name not in book.hidden][:_SEARCHED_SHEETS]

    def _workbook_rows(self, columns: Columns) -> Iterator[Row]:
        book = self._book
        headers = {name: header for name in self._sheets() if (header := find_header(book.rows(name), columns))}
        if not headers:
            raise self._no_header(columns)
        tables = [name for name in headers if len(headers[name].fields) > 1] or list(headers)
        sheet, *others = tables
        if others:
            self._note(f"Only the sheet {shown(sheet)} was read, not {_listed(others)}; --sheet names another.")
        return self._table_rows(lambda _: book.rows(sheet), headers[sheet], columns, None)

    def _table_rows(
        self, read: Callable[[Cursor | None], Iterator[Cells]], header: Header, columns: Columns, separator: str | None
    ) -> Iterator[Row]:
        table = FileTable(header, columns, ragged=separator is None)
        self.header = frozenset(header.fields.values())
        self.headings = [str(cell) for cell in header.cells if cell != ""]
        self.above_header = [cells for _, cells in islice(read(None), header.number - 1) if isinstance(cells, list)]
        if columns.note_ignored and (ignored := header.ignored):
            self._note(f"Columns that were ignored: {', '.join(ignored[:20])}.")
        conventions = Conventions(
            columns, self._options, lambda: table.records(read(None)), semicolons=separator == ";"
        )
        yield from table.rows(read(None if separator is None else self._restart()), conventions)
        if table.skipped_totals:
            self._note(f"Rows of totals that were skipped: {table.skipped_totals}.")


def _listed(names: Iterable[str]) -> str:
    return ", ".join(shown(name) for name in list(names)[:20])
