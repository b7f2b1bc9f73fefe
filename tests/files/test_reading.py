import gzip
import io
import json
from datetime import UTC, datetime
from decimal import Decimal

import pytest

from tests.billing.exports import anthropic
from tests.files.reading import COLUMNS, read, workbook
from usage.compat.retired import read_export
from usage.errors import BadInput
from usage.files import open_file

RECORDS = [{"id": "a", "model": "café", "inputTokens": 5}, {"id": "b", "model": "m", "inputTokens": 1200}]
LINES = "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in RECORDS)
CSV = "id,model,inputTokens\na,café,5\nb,m,1200\n"

SAVED_AS = {
    "JSON Lines": LINES,
    "JSON Lines with no last line end": LINES.strip(),
    "JSON Lines from Windows": LINES.replace("\n", "\r\n").encode("utf-8-sig"),
    "JSON Lines from PowerShell": LINES.encode("utf-16"),
    "JSON Lines with blank lines": "\n" + LINES.replace("\n", "\n\n"),
    "JSON Lines, gzipped": gzip.compress(LINES.encode()),
    "an array": json.dumps(RECORDS),
    "an indented array": json.dumps(RECORDS, indent=2),
    "indented objects": "\n".join(json.dumps(record, indent=2) for record in RECORDS),
    "a page of the API": json.dumps({"results": RECORDS, "next": None}),
    "CSV": CSV,
    "CSV with a BOM": CSV.encode("utf-8-sig"),
    "CSV in a Windows code page": CSV.encode("cp1252"),
    "CSV from an old Mac": CSV.replace("\n", "\r"),
    "Unicode text": CSV.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": CSV.encode("utf-16-le"),
    "semicolons": CSV.replace(",", ";"),
    "a separator line": "sep=;\n" + CSV.replace(",", ";"),
    "a title, blank rows and a total": "Usage by model\n\nID, Model ,Input Tokens\na,café,5\n,,\nb,m,1200\nTotal,,1205",
    "grouped digits": CSV.replace("1200", '"1,200"'),
    "two exports joined": "id,model,input_tokens\na,café,5\nid,model,input_tokens\nb,m,1200\n",
    "xlsx": workbook(
        Notes=[["Read me"]], Calls=[["Usage"], [], list(RECORDS[0]), *(list(r.values()) for r in RECORDS)]
    ),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_the_same_records_come_from_every_form(form):
    assert read(SAVED_AS[form]) == RECORDS


def test_a_workbook_gives_its_dates_and_the_digits_that_it_shows():
    saved = workbook(S=[["calledAt", "costUsd", "model"], [datetime(2026, 3, 4, 5, 6, 7), 0.1 + 0.2, 4.1]])  # noqa: DTZ001
    assert read(saved) == [
        {"calledAt": datetime(2026, 3, 4, 5, 6, 7, tzinfo=UTC), "costUsd": Decimal("0.3"), "model": "4.1"}
    ]


def test_a_broken_line_costs_only_itself():
    first, broken, last = read('{"id": "a"}\n{"id": "b", "model\n{"id": "c"}\n')
    assert (first, last) == ({"id": "a"}, {"id": "c"})
    assert broken.startswith("line 2: not valid JSON")


def test_an_unclosed_quote_costs_only_its_row():
    assert read('id,model\na,"m\nb,m\n') == [
        "row 2: has a quotation mark that is never closed",
        {"id": "b", "model": "m"},
    ]


def test_a_file_with_no_header_is_refused():
    with pytest.raises(BadInput, match="no row near its top is a header"):
        read("one,two\n1,2\n")


def test_json_under_a_comment_is_not_taken_for_a_table():
    comment, *rest = read("// exported\n" + json.dumps([{"id": "a", "metadata": {"k": 1}}], indent=2))
    assert comment.startswith("line 1: not valid JSON")
    assert rest == [{"id": "a", "metadata": {"k": 1}}]


def test_a_table_whose_first_column_is_json_is_still_a_table():
    assert read('metadata\tid\n{"k": 1}\ta\n') == [{"metadata": {"k": 1}, "id": "a"}]


def test_a_bad_item_of_an_array_on_one_line_is_named_by_its_number():
    assert read('[{"id": "a"}, 7, {"id": "b"}]')[1] == "line 1, item 2: must be a JSON object, not 7"


def test_an_alias_gives_way_to_the_fields_own_name():
    day = "2026-01-01"
    assert read(f'{{"Timestamp": "{day}"}}\n{{"called_at": "{day}", "timestamp": 5}}') == [
        {"calledAt": day},
        {"calledAt": day, "timestamp": 5},
    ]
    assert read(f"timestamp,Called At\n5,{day}") == [{"calledAt": day}]


@pytest.mark.parametrize(
    ("data", "error"),
    [
        (gzip.compress(LINES.encode())[:-9], "gzip file is damaged or cut short"),
        (SAVED_AS["xlsx"][:-50], "workbook is damaged"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "an old Excel file"),
        ("id,model,Model\na,b,c\n", "two columns for model"),
    ],
    ids=["gzip", "xlsx", "xls", "header"],
)
def test_a_file_that_cannot_be_read_says_why(data, error):
    with pytest.raises(BadInput, match=error):
        read(data)


def test_an_array_that_is_cut_short_keeps_its_whole_items_and_says_so():
    assert read('[{"id": "a"},') == [{"id": "a"}, "line 1: the file ends before its array does; it may be cut short"]


def test_a_bill_copied_with_its_markdown_fence_is_the_same_bill():
    def days(text):
        with open_file(io.BytesIO(text.encode())) as file:
            return read_export(file).days

    bill = anthropic((2, "Claude Haiku 4.5", "1.50"))
    assert days(f"```csv\n{bill}\n```\n") == days(bill)


@pytest.mark.parametrize(
    ("names", "encoding"),
    [
        (["Dvořák", "Kovač", "Erdős"], "cp1250"),
        (["François", "Søren", "Ångström"], "cp1252"),
        (["Иванов", "Петрова"], "cp1251"),
        (["山田太郎", "ソフト表"], "cp932"),
        ([*["bob"] * 30_000, "Zoë"], "cp1252"),
    ],
    ids=["Czech", "Nordic", "Russian", "Japanese", "late"],
)
def test_a_code_page_is_named_with_a_word_as_it_was_read(names, encoding):
    table = "".join(f"{number},{name}\n" for number, name in enumerate(names))
    with open_file(io.BytesIO(f"id,model\n{table}".encode(encoding))) as file:
        assert [row.fields["model"] for row in file.rows(COLUMNS)] == names
        [note] = file.notes
    assert encoding in note
    assert any(f"'{name}'" in note for name in names)


def test_a_stray_byte_in_utf8_spoils_no_other_row():
    rows = read("id,model\na,Zoë\nb,Иван\n".encode() + b"c,\xff\n")
    assert rows[:2] == [{"id": "a", "model": "Zoë"}, {"id": "b", "model": "Иван"}]
