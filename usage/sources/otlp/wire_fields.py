"""The fields of a protobuf message, left undecoded. Decoded whole, a body can take 70 times its size."""

from collections.abc import Iterator
from typing import NamedTuple

from google.protobuf.message import DecodeError

from usage.errors import TooLarge

MAX_FIELDS = 1_000_000
_VARINT, _LENGTH_DELIMITED = 0, 2
_FIXED_SIZES = {1: 8, 5: 4}
_LONGEST_VARINT = 10


class Field(NamedTuple):
    number: int
    content: memoryview
    whole: memoryview
    """With its tag and length."""


class FieldReader:
    """For one request, so that a body of tiny fields cannot keep it for minutes."""

    def __init__(self) -> None:
        self._fields_read = 0

    def contents(self, message: memoryview, number: int) -> Iterator[memoryview]:
        for field in self.fields(message):
            if field.number == number:
                yield field.content

    def first(self, message: memoryview, number: int) -> memoryview:
        return next(self.contents(message, number), message[:0])

    def fields(self, message: memoryview) -> Iterator[Field]:
        end = 0
        while end < len(message):
            self._fields_read += 1
            if self._fields_read > MAX_FIELDS:
                raise TooLarge("The request has too many parts. Send smaller batches.")
            start = end
            tag, after_tag = _varint(message, start)
            content_start, end = _extent(message, after_tag, wire_type=tag & 7)
            if tag >> 3 == 0 or end > len(message):
                raise DecodeError
            yield Field(tag >> 3, message[content_start:end], message[start:end])


def _extent(message: memoryview, position: int, wire_type: int) -> tuple[int, int]:
    if wire_type == _LENGTH_DELIMITED:
        length, start = _varint(message, position)
        return start, start + length
    if wire_type == _VARINT:
        return position, _varint(message, position)[1]
    if wire_type in _FIXED_SIZES:
        return position, position + _FIXED_SIZES[wire_type]
    raise DecodeError


def _varint(message: memoryview, position: int) -> tuple[int, int]:
    """The number, and the position after it."""
    number = 0
    for place, byte in enumerate(message[position : position + _LONGEST_VARINT]):
        number |= (byte & 0x7F) << (7 * place)
        if byte < 0x80:
            return number, position + place + 1
    raise DecodeError
