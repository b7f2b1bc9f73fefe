"""Whatever a file holds, its rows are read or refused with a message. Nothing else is raised."""

import csv
import gzip
import io
import json
import zipfile
from contextlib import suppress

from hypothesis import given
from hypothesis import strategies as st

from tests.billing.exports import anthropic, openai
from tests.files.reading import read, workbook
from usage.compat.retired import read_export
from usage.errors import BadInput
from usage.files import ReadOptions, open_file
from usage.sources.files.batches import COLUMNS
from usage.sources.rest.records import entry_from

CALL = {"id": "é", "calledAt": "3/14/2026 3:09 PM", "inputTokens": 1200, "reportedCostUsd": 0.25, "truncated": True}
NESTED = {**CALL, "response": {"usage": {"prompt_tokens": 5}}, "metadata": {"k": [1.5, None]}}
TABLE = [[*CALL, "metadata"], *[[*CALL.values(), "{}"]] * 2]
TEXTS = [
    f"{json.dumps(NESTED)}\n" * 3,
    json.dumps([NESTED] * 3),
    json.dumps({"results": [NESTED] * 2}, indent=1),
    *("".join(mark.join(map(str, row)) + "\r\n" for row in TABLE) for mark in ",;\t"),
    anthropic((2, "Claude Haiku 4.5", "1.50"), (3, "--", "0.00")),
    openai((2, "gpt-4o, input", "0E-6176"), (3,)),
]
WORKBOOK = workbook(Calls=TABLE)
PIECES = [
    *'{}[]",;:\\\n\r\t\0 -./<>=$(',
    "\ufeff",
    "\\ud800",
    "NaN",
    "1e999999",
    "9" * 5000,
    "null",
    "²",
    "٣",
    "0",
    "13",
]

pieces = st.sampled_from([piece.encode() for piece in PIECES]) | st.binary(max_size=3)
options = st.builds(
    ReadOptions,
    encoding=st.sampled_from([None, None, None, "cp1251", "utf-16", "utf-7", "idna", "hex", "\0"]),
    date_order=st.sampled_from([None, "day-first"]),
    decimal=st.sampled_from([None, "point", "comma"]),
)


@st.composite
def damaged(draw, data):
    for _ in range(draw(st.integers(1, 4))):
        at = draw(st.integers(0, len(data)))
        data = data[:at] + draw(pieces) + data[at + draw(st.sampled_from([0, 0, 1, 2, 8, 10**6])) :]
    return data


@st.composite
def workbooks_with_a_damaged_part(draw):
    with zipfile.ZipFile(io.BytesIO(WORKBOOK)) as whole, zipfile.ZipFile(saved := io.BytesIO(), "w") as copy:
        chosen = draw(st.sampled_from([name for name in whole.namelist() if "xl/" in name and "theme" not in name]))
        for name in whole.namelist():
            copy.writestr(name, draw(damaged(whole.read(name))) if name == chosen else whole.read(name))
    return saved.getvalue()


def read_every_way(data, options=None):
    with suppress(BadInput), open_file(io.BytesIO(data), options) as file:
        for row in file.rows(COLUMNS):
            try:
                entry_from(row.checked(), tenant="t", now=None)
            except BadInput as error:
                assert str(error).encode()  # noqa: PT017
    with suppress(BadInput), open_file(io.BytesIO(data), options) as file:
        assert read_export(file).days


@given(st.sampled_from(TEXTS), st.sampled_from(["utf-8", "utf-8", "utf-16", "gbk"]), options, st.data())
def test_a_damaged_text_file(text, encoding, options, data):
    read_every_way(data.draw(damaged(text.encode(encoding))), options)


@given(workbooks_with_a_damaged_part() | damaged(WORKBOOK) | damaged(gzip.compress(TEXTS[0].encode(), mtime=0)))
def test_a_damaged_archive(data):
    read_every_way(data)


@given(st.binary() | st.lists(pieces).map(b"".join), options)
def test_any_bytes(data, options):
    read_every_way(data, options)


@given(st.lists(st.lists(st.sampled_from([*PIECES, "1", "234", "2026"]), max_size=7).map("".join), max_size=3))
def test_any_cells(cells):
    for name in ("calledAt", "inputTokens", "reportedCostUsd", "metadata"):
        csv.writer(saved := io.StringIO()).writerows([["model", name], *(["m", cell] for cell in cells)])
        read_every_way(saved.getvalue().encode())


names = st.text(st.characters(codec="utf-8") | st.sampled_from('{}[]",\\\n'), min_size=1)
records = st.lists(
    st.fixed_dictionaries({"id": names, "metadata": st.dictionaries(names, st.lists(names, max_size=2), max_size=2)}),
    max_size=4,
)


@given(records, st.sampled_from([None, 0, 2]), st.booleans(), st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]))
def test_json_in_any_layout_is_read_back_exactly(records, indent, as_array, encoding):
    text = "\n".join(
        json.dumps(value, indent=indent, ensure_ascii=False) for value in ([records] if as_array else records)
    )
    assert read(text.encode(encoding)) == records


@given(st.lists(names.map("x{}x".format)), st.sampled_from(",;\t|"), st.sampled_from(["utf-8", "utf-16"]))
def test_csv_is_read_back_exactly(models, separator, encoding):
    csv.writer(saved := io.StringIO(), delimiter=separator).writerows([["id", "model"], *(["a", m] for m in models)])
    assert read(saved.getvalue().encode(encoding)) == [{"id": "a", "model": model} for model in models]


@given(damaged(json.dumps(NESTED).encode()))
def test_a_damaged_line_never_costs_its_neighbours(line):
    rows = read(b'{"id": "before"}\n' + line + b'\n{"id": "after"}\n{"id": "last"}\n', encoding="utf-8")
    neighbours = [{"id": "before"}, {"id": "after"}, {"id": "last"}]
    assert [row for row in rows if row in neighbours] == neighbours
