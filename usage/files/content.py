"""The bytes of a file, unpacked, and readable any number of times."""

import gzip
import io
import shutil
import sys
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from os import PathLike
from typing import IO, Any, cast

from usage.errors import BadInput
from usage.files.limits import check_expansion

CHUNK = 64 * 1024

Origin = str | PathLike[str] | IO[bytes]


class Cursor(io.RawIOBase):
    """A read position of its own in a shared file, so that one reader can look ahead of another."""

    def __init__(self, file: IO[bytes], start: int, size: int) -> None:
        self._file, self._start, self._size = file, start, size
        self.position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self.position = max(0, offset + (0, self.position, self._size)[whence])
        return self.position

    def readinto(self, buffer: Any) -> int:
        self._file.seek(self._start + self.position)
        size = cast(io.BufferedIOBase, self._file).readinto(buffer)
        self.position += size
        return size


class Content:
    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._start = file.tell()
        self._gzipped = file.read(2) == b"\x1f\x8b"
        file.seek(0, io.SEEK_END)
        self.size = file.tell() - self._start
        self.unpacked_size = self.size
        if self._gzipped:
            self._check_gzip()

    def cursor(self) -> Cursor:
        return Cursor(self._file, self._start, self.size)

    def open(self, cursor: Cursor | None = None) -> IO[bytes]:
        stored = io.BufferedReader(cursor or self.cursor(), 64 * 1024)
        return cast(IO[bytes], gzip.GzipFile(fileobj=stored, mode="rb")) if self._gzipped else stored

    def chunks(self, cursor: Cursor | None = None) -> Iterator[bytes]:
        with self.open(cursor) as stream:
            while chunk := stream.read(CHUNK):
                yield chunk

    def head(self, size: int) -> bytes:
        with self.open() as stream:
            return stream.read(size)

    def part(self, start: int, size: int) -> bytes:
        with self.open() as stream:
            stream.seek(start)
            return stream.read(size)

    def _check_gzip(self) -> None:
        """Read it through once, so that a bomb or a cut download is refused before anything is stored."""
        cursor, unpacked = self.cursor(), 0
        try:
            for chunk in self.chunks(cursor):
                unpacked += len(chunk)
                check_expansion(cursor.position, unpacked)
            self.unpacked_size = unpacked
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise BadInput(f"The gzip file is damaged or cut short ({error}).") from None


def content_of(origin: Origin, resources: ExitStack) -> Content:
    try:
        if origin == "-":
            file: IO[bytes] = sys.stdin.buffer
        elif isinstance(origin, str | PathLike):
            file = resources.enter_context(open(origin, "rb"))  # noqa: SIM115
        else:
            file = origin
        if file.seekable():
            return Content(file)
        copy = scratch_file(resources)
        shutil.copyfileobj(file, copy)
        copy.seek(0)
        return Content(copy)
    except OSError as error:
        raise BadInput(f"Cannot read {error.filename or 'the file'}: {error.strerror or error}.") from None


def scratch_file(resources: ExitStack) -> IO[bytes]:
    return resources.enter_context(tempfile.TemporaryFile())
