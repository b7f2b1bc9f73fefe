"""Sending entries to the calls table with COPY."""

from collections.abc import Sequence
from operator import attrgetter

import msgspec
from django.db import connection
from django.db.backends.utils import CursorWrapper

from usage.ledger.entry import COLUMNS, Entry

_COPY = f"COPY usage_call ({', '.join(COLUMNS)}) FROM STDIN"
_AS_CSV = r"WITH (FORMAT csv, NULL 'null', ESCAPE E'\\')"
_column_values = attrgetter(*COLUMNS)
_encoder = msgspec.json.Encoder()


def copy_in(cursor: CursorWrapper, entries: Sequence[Entry]) -> None:
    rows = list(map(_column_values, entries))
    with connection.wrap_database_errors:
        if text := _as_csv(rows):
            with cursor.copy(f"{_COPY} {_AS_CSV}") as copy:
                copy.write(text)
            return
        with cursor.copy(_COPY) as copy:
            for row in rows:
                copy.write_row(row)


def _as_csv(rows: Sequence[tuple[object, ...]]) -> bytes | None:
    """A flat JSON array without its brackets is a row of CSV, and msgspec writes it far faster than psycopg writes one.

    The two agree on escaped quotes and backslashes. Returns None if there is any other escape, as for a line break.
    """
    lines = _encoder.encode_lines(rows)
    if b"\\" in lines.replace(b"\\\\", b"").replace(b'\\"', b""):
        return None
    return lines[1:-2].replace(b"]\n[", b"\n") + b"\n"
