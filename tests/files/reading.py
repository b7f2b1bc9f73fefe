"""Files made in memory, and what the reader makes of them."""

import io

import openpyxl

from usage.files import Columns, ReadOptions, open_file

COLUMNS = Columns(
    texts=("id", "model"),
    times=("calledAt",),
    counts=("inputTokens",),
    amounts=("costUsd",),
    objects=("metadata",),
    aliases={"timestamp": "calledAt"},
)


def rows(data, **options):
    with open_file(io.BytesIO(data.encode() if isinstance(data, str) else data), ReadOptions(**options)) as file:
        return list(file.rows(COLUMNS))


def read(data, **options):
    """Each row's fields, or its place and error."""
    return [f"{row.place}: {row.error}" if row.error else row.fields for row in rows(data, **options)]


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, lines in sheets.items():
        sheet = book.create_sheet(name)
        for line in lines:
            sheet.append(line)
    book.save(saved := io.BytesIO())
    return saved.getvalue()
