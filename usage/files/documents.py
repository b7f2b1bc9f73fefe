"""The documents of a JSON file, whether one a line, in an array or spread over lines.

The decoder reads only whole values, so this module finds where each one ends, and where the next starts after a
broken one.
"""

import codecs
import re
from collections.abc import Callable, Iterator
from typing import IO, Any

import msgspec

from usage import exactjson
from usage.errors import BadInput, TooLarge
from usage.files.limits import MAX_RECORD, TOO_LONG

_STRING = rb'"(?:[^"\\\n]++|\\.)*+"'
_GAP = re.compile(rb"(?:[\s,\x1a\x1e]|\xef\xbb\xbf)*+")
_UP_TO_BRACKET = re.compile(rb'(?:[^\[\]{}"]++|' + _STRING + rb")*+")
_SCALAR = re.compile(_STRING + rb"|[^,\]\n]++")
_REST_OF_LINE = re.compile(rb"[^\n]++")
_LIST_OF_OBJECTS = re.compile(rb"\[\s*+[{\]]")
_BRACE_ENDS_LINE = re.compile(rb"\{[ \t\r]*+\n")
_NEXT_IN_ARRAY = re.compile(rb"[,\n\]](?:(?<!\])\s{0,200}+(?=\{)|(?<=\])\s{0,200}+\Z)")
_MARKDOWN_FENCE = re.compile(rb"```[a-z0-9]{0,10}+(?=\s|\Z)")
_NEXT_LINE = re.compile(rb"\n")
_OPEN_OBJECT, _CLOSE_OBJECT, _OPEN_ARRAY, _CLOSE_ARRAY = b"{}[]"
_CLOSERS = {_OPEN_OBJECT: _CLOSE_OBJECT, _OPEN_ARRAY: _CLOSE_ARRAY}
_BEFORE_VALUE = {_CLOSE_OBJECT: (b":",), _CLOSE_ARRAY: (b"[", b",")}
_MARGIN = 1024

Skim = Callable[[bytes], dict[str, Any] | None]
"""Decodes only the fields of a line that its reader needs. It gives None for a line that must be decoded whole."""


class Document(msgspec.Struct, gc=False):
    line: int
    text: bytes = b""
    value: Any = None
    error: BadInput | None = None
    item: int = 0
    """The document's number in an array, from 1, if it is in one."""

    def checked(self) -> Any:
        if self.error:
            raise self.error
        return self.value


class DocumentReader:
    """Holds a window on the file that always reaches further ahead than the longest document may."""

    def __init__(self, stream: IO[bytes], skim: Skim | None = None) -> None:
        self._stream, self._skim = stream, skim
        self._window = b""
        self._at = 0
        self._line = 1
        self._exhausted = False
        self._in_array = False
        self._mac_line_ends: bool | None = None

    def __iter__(self) -> Iterator[Document]:
        first, item = True, 0
        while self._skip_gap():
            byte = self._window[self._at]
            if fence := _MARKDOWN_FENCE.match(self._window, self._at):
                self._move(fence.end())
                continue
            if byte == _OPEN_ARRAY and not self._in_array and (first or _LIST_OF_OBJECTS.match(self._window, self._at)):
                self._in_array, self._at, item = True, self._at + 1, 0
            elif byte == _CLOSE_ARRAY and self._in_array:
                self._in_array, self._at = False, self._at + 1
            else:
                item = item + 1 if self._in_array else 0
                document = self._bracketed() if byte in _CLOSERS else self._stray()
                document.item = item
                yield document
                if not self._in_array:
                    yield from self._whole_lines()
            first = False
        if self._in_array:
            yield Document(self._line, error=BadInput("the file ends before its array does; it may be cut short"))

    def _whole_lines(self) -> Iterator[Document]:
        """The fast path for JSON Lines, for as long as each line is one valid object."""
        window = self._window
        start = window.find(b"\n", self._at, self._at + 2) + 1
        if not start or window[self._at : start].strip():
            return
        while (end := window.find(b"\n", start, start + MAX_RECORD)) > 0 and window[start] == _OPEN_OBJECT:
            text = window[start:end]
            try:
                value = _value_of(text, self._skim)
            except BadInput:
                return
            self._at, self._line, start = end, self._line + 1, end + 1
            yield Document(self._line, text, value)

    def _bracketed(self) -> Document:
        end, closed = self._extent()
        if closed:
            return self._take(end)
        line, window, start = self._line, self._window, self._at
        too_long = end - start > MAX_RECORD
        self._skip_to(self._next_document())
        if too_long and (self._window is not window or self._at - start > MAX_RECORD):
            return Document(line, error=TooLarge(TOO_LONG))
        text = window[start : self._at] if self._window is window else window[start : end + 1]
        return Document(line, error=_decoded(line, text).error or BadInput("not valid JSON"))

    def _extent(self) -> tuple[int, bool]:
        """Where the brackets that open here close, or else where they go wrong."""
        window, at = self._window, self._at
        limit = min(len(window), at + MAX_RECORD + 1)
        awaited = [_CLOSERS[window[at]]]
        while awaited:
            previous, at = at, _end(_UP_TO_BRACKET, window, at + 1, limit)
            if at >= limit:
                return at, False
            if window[at] == awaited[-1]:
                awaited.pop()
            elif window[at] not in _CLOSERS:
                endless = window.find(b"\n", at, limit) < 0 and limit - self._at > MAX_RECORD
                return limit if endless and window.find(b'"', at + 1, limit) < 0 else at, False
            elif len(awaited) > exactjson.MAX_DEPTH or not (
                window[previous:at].rstrip().endswith(_BEFORE_VALUE[awaited[-1]])
            ):
                return at, False
            else:
                awaited.append(_CLOSERS[window[at]])
        return at + 1, at + 1 - self._at <= MAX_RECORD

    def _next_document(self) -> re.Pattern[bytes]:
        """A pattern for the start of the document after this broken one. Only the layout is left to go by."""
        before = self._window[max(0, self._at - _MARGIN // 4) : self._at].rpartition(b"\n")[2]
        if self._in_array and before.strip() and not _BRACE_ENDS_LINE.match(self._window, self._at):
            return _NEXT_IN_ARRAY
        indent = len(before) - len(before.lstrip())
        end_of_array = rb"|\n[ \t]{0,%d}\}?(?=\]\s{0,200}+\Z)" % indent if self._in_array else b""
        return re.compile(rb"\n[ \t]{0,%d}(?:\}?, ?)?(?=\{)" % indent + end_of_array)

    def _stray(self) -> Document:
        end = _end(_SCALAR if self._in_array else _REST_OF_LINE, self._window, self._at, len(self._window))
        if end - self._at <= MAX_RECORD:
            return self._take(end)
        line = self._line
        self._skip_to(_NEXT_IN_ARRAY if self._in_array else _NEXT_LINE)
        return Document(line, error=TooLarge(TOO_LONG))

    def _take(self, end: int) -> Document:
        document = _decoded(self._line, self._window[self._at : end])
        self._move(end)
        return document

    def _skip_gap(self) -> bool:
        while True:
            self._fill()
            end = _end(_GAP, self._window, self._at, len(self._window))
            if end == self._at:
                return end < len(self._window)
            self._move(end)

    def _skip_to(self, pattern: re.Pattern[bytes]) -> None:
        while not (found := pattern.search(self._window, self._at)) or (
            found.end() > len(self._window) - _MARGIN // 2 and not self._exhausted
        ):
            if self._exhausted:
                self._move(len(self._window))
                self._in_array = False
                return
            self._move(len(self._window) - _MARGIN)
            self._fill()
        self._move(found.end() - (found[0].startswith(b"]") and len(found[0])))

    def _move(self, to: int) -> None:
        self._line += self._window.count(b"\n", self._at, to)
        self._at = to

    def _fill(self) -> None:
        while not self._exhausted and len(self._window) - self._at <= MAX_RECORD + _MARGIN:
            more = self._stream.read(MAX_RECORD // 2)
            if self._mac_line_ends is None:
                self._mac_line_ends = b"\r" in more and b"\n" not in more
                more = more.removeprefix(codecs.BOM_UTF8) or more
            self._exhausted = not more
            kept = max(0, self._at - _MARGIN)
            self._window = self._window[kept:] + (more.replace(b"\r", b"\n") if self._mac_line_ends else more)
            self._at -= kept


def _end(pattern: re.Pattern[bytes], window: bytes, start: int, limit: int) -> int:
    found = pattern.match(window, start, limit)
    return found.end() if found else start


def _value_of(text: bytes, skim: Skim | None = None) -> Any:
    """A text that is long enough to pass the limit on values is never skimmed."""
    if skim and len(text) <= exactjson.MAX_VALUES and (fields := skim(text)):
        return fields
    if len(text) > exactjson.MAX_VALUES and exactjson.has_too_many_values(text):
        raise TooLarge(f"has more than the limit of {exactjson.MAX_VALUES:,} JSON values")
    return exactjson.loads(text)


def _decoded(line: int, text: bytes) -> Document:
    try:
        return Document(line, text, _value_of(text.rstrip()))
    except BadInput as error:
        # The decoder counts lines from the start of the document.
        reason = re.sub(r"(?<= at line )\d+", lambda found: str(line + int(found[0]) - 1), error.reason)
        return Document(line, error=BadInput(reason))
