"""Each file is read in a process that has less memory than the file unpacks to, and little processor time."""

import gzip
import io
import json
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from tests.files.reading import read, workbook
from usage import exactjson

MB = 1024**2
CAP = 160 * MB
CAPPED_READER = f"""
import json, resource, sys
from usage import exactjson
from usage.errors import BadInput
from usage.files import Columns, open_file

resource.setrlimit(resource.RLIMIT_CPU, (20, 20))
if sys.platform == "linux":
    resource.setrlimit(resource.RLIMIT_DATA, ({CAP}, {CAP}))
try:
    with open_file(sys.argv[1]) as file:
        rows = file.rows(Columns(texts=["id", "model"]))
        print(json.dumps([f"{{row.place}}: {{row.error}}" if row.error else row.fields["id"][:9] for row in rows]))
except BadInput as error:
    print(json.dumps(str(error)))
"""
TOO_LONG = "is longer than the limit of 10 MB"
BOMB = "The file unpacks to more than 200 times its size"
HEADER = '<row><c t="str"><v>id</v></c></row>'


@pytest.fixture
def capped(tmp_path):
    def capped(start, hole=0, end=b""):
        """The hole reads as zeros, and takes no room on disk."""
        with (path := tmp_path / "file").open("wb") as file:
            file.write(start)
            file.seek(hole, io.SEEK_CUR)
            file.write(end)
        command = [sys.executable, "-c", CAPPED_READER, path]
        done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])
        assert (done.returncode, done.stderr) == (0, "")
        return json.loads(done.stdout)

    return capped


def xlsx(sheet, shared=(), method=zipfile.ZIP_DEFLATED):
    """A workbook with these pieces of XML for its sheet and its shared strings."""
    with zipfile.ZipFile(saved := io.BytesIO(), "w", method) as archive:
        archive.writestr("xl/workbook.xml", '<workbook><sheet name="S" id="a"/></workbook>')
        archive.writestr(
            "xl/_rels/workbook.xml.rels",
            '<r><Relationship Id="a" Type="worksheet" Target="sheet.xml"/>'
            '<Relationship Id="b" Type="sharedStrings" Target="shared.xml"/></r>',
        )
        for name, pieces in (("xl/sheet.xml", sheet), ("xl/shared.xml", ["<sst>", *shared, "</sst>"])):
            with archive.open(name, "w") as part:
                for piece in pieces:
                    part.write(piece.encode())
    return saved.getvalue()


@pytest.mark.parametrize(
    ("start", "end", "place"),
    [
        (b'{"id": "a"}\n{"id": "', b'"}\n{"id": "b"}\n', "line 2"),
        (b'{"id": "a"}\n', b'\n{"id": "b"}\n', "line 2"),
        (b'[{"id": "a"}, {"id": "', b'"}, {"id": "b"}]', "line 1, item 2"),
        (b"id\na\n", b"\nb\n", "row 3"),
    ],
    ids=["JSON Lines", "not JSON", "array", "CSV"],
)
def test_a_line_larger_than_memory_costs_only_itself(capped, start, end, place):
    assert capped(start, CAP, end) == ["a", f"{place}: {TOO_LONG}", "b"]


def test_a_line_of_too_many_values_costs_only_itself(monkeypatch):
    monkeypatch.setattr(exactjson, "MAX_VALUES", 50)
    lines = [{"id": "a"}, {"id": "b", "parts": [{}] * 60}, {"id": "c", "embedding": [1] * 60}]
    first, second, third = read("".join(json.dumps(line) + "\n" for line in lines))
    assert (first, third["id"]) == ({"id": "a"}, "c")
    assert second.endswith("has more than the limit of 50 JSON values")


@pytest.mark.parametrize(("start", "end"), [('{"id": "', '"}'), ("", "")], ids=["JSON Lines", "CSV"])
def test_a_line_may_be_ten_megabytes_and_no_more(start, end):
    text = "x" * (10 * MB - len(start + end))
    first, second = read(("" if start else "id\n") + f"{start}{text}{end}\r\n{start}{text}x{end}\n")
    assert first == {"id": text}
    assert second.endswith(TOO_LONG)


def test_a_file_with_no_line_ends_is_refused(capped):
    assert capped(b"id", CAP, b"end") == f"Row 1 {TOO_LONG}."


def test_nesting_may_be_64_deep_and_no_more(capped):
    lines = [f'{{"id": "a", "x": {"[" * (depth - 1)}{"]" * (depth - 1)}}}' for depth in (64, 65, 4_000_000, 2)]
    too_deep = "JSON is nested more than 64 levels deep"
    assert capped("\n".join(lines).encode()) == ["a", f"line 2: {too_deep}", f"line 3: {too_deep}", "a"]


def test_a_row_of_millions_of_cells_costs_only_itself(capped):
    assert capped(b"id,model\n" + b"," * 5 * MB + b"\nb,m\n") == ["row 2: has more than the limit of 16,384 cells", "b"]


def test_a_gzip_bomb_is_refused(capped):
    assert capped(gzip.compress(b"id\n") + gzip.compress(b"a\n" * MB) * 2000).startswith(BOMB)


def test_an_xlsx_bomb_is_refused_and_so_is_one_that_understates_its_size(capped):
    bomb = xlsx(["<s>", *[" " * MB] * (CAP // MB), "</s>"])
    assert capped(bomb).startswith(BOMB)
    disguised = bomb.replace((CAP + 7).to_bytes(4, "little"), (1000).to_bytes(4, "little"))
    assert capped(disguised).startswith("The workbook is damaged")


def test_a_workbook_cannot_multiply_one_long_text(capped):
    rows = ['<row><c t="s"><v>0</v></c></row>'] * 10_000
    assert capped(xlsx(["<s>", HEADER, *rows, "</s>"], [f"<si><t>{'x' * 5 * MB}</t></si>"])).startswith(BOMB)


@pytest.mark.parametrize(
    ("sheet", "method", "error"),
    [
        (['<!DOCTYPE s [<!ENTITY a "aa"><!ENTITY b "&a;&a;">]><s>&b;</s>'], zipfile.ZIP_STORED, "a document type"),
        (["<s>" * MB], zipfile.ZIP_STORED, "nested too deeply"),
        (["<s><row><c><v>", *["x" * MB] * 11], zipfile.ZIP_STORED, TOO_LONG),
        (["<s><row>", "<c/>" * MB], zipfile.ZIP_STORED, "too many"),
        (["<s/>"], zipfile.ZIP_BZIP2, "not an xlsx workbook"),
    ],
    ids=["entities", "depth", "cell", "cells", "bzip2"],
)
def test_a_workbook_that_no_spreadsheet_would_write_is_refused(capped, sheet, method, error):
    assert error in capped(xlsx(sheet, method=method))


def test_a_workbook_that_claims_a_million_rows_is_read_by_what_it_has(capped):
    assert capped(workbook(S=[["id"], {"A": "a", "XFD": "remark"}])) == ["a"]
    assert capped(xlsx(["<s>", HEADER, '<row r="1048576"><c t="str"><v>b</v></c></row></s>'])) == ["b"]
