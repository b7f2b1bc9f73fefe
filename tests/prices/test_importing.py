import io
from datetime import UTC, datetime, time
from decimal import Decimal

import openpyxl
import pytest
from django.core.management import CommandError, call_command

from tests.helpers import add_price, call, exact, store
from usage.models import Price
from usage.prices.history import changes
from usage.prices.saving import post_prices

HEADER = "provider,model,effectiveFrom,input,output\n"


@pytest.fixture
def run(db, tmp_path):
    def run(content, *arguments):
        path = tmp_path / "prices.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        run.out = io.StringIO()
        call_command("import_prices", str(path), *arguments, stdout=run.out)
        return exact(run.out.getvalue()) if "--json" in arguments else run.out.getvalue()

    return run


def workbook(*rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        HEADER + "acme-ai,m,2026-11-30,0.15,1.25\n",
        "Our prices\n\nProvider;MODEL;Valid from;Input price;output\nacme-ai;m;30.11.2026;0,15;1,25\n".encode("utf-16"),
        '{"provider": "acme-ai", "model": "m", "effective_from": "2026-11-30", "input": 0.15, "output": "1.25"}',
        workbook(HEADER.strip().split(","), ["acme-ai", "m", datetime(2026, 11, 30), 0.1 + 0.05, 1.25]),  # noqa: DTZ001
    ],
    ids=["csv", "european", "json", "xlsx"],
)
def test_a_file_is_read_as_people_save_it_and_a_second_import_adds_nothing(run, content):
    assert run(content, "--json")["accepted"] == 1
    price = Price.objects.get()
    assert price.effective_from == datetime(2026, 11, 30, tzinfo=UTC)
    assert price.rates == {"input": Decimal("0.15"), "output": Decimal("1.25")}
    assert run(content, "--json")["duplicates"] == 1
    assert {change.author for change in changes(10)} == {"import_prices prices.txt"}


def test_a_workbooks_times_of_day_are_read(run):
    run(workbook(["provider", "model", "windowStart", "windowEnd", "input"], ["p", "m", time(16, 30), time(0, 30), 1]))
    assert Price.objects.get().variant.window == (time(16, 30), time(0, 30))


def test_a_bad_row_is_named_and_the_rest_are_stored(run):
    with pytest.raises(CommandError, match="Rejected rows: 3"):
        run(HEADER + "p,a,,1,2\np,b,,n/a,2\np,c,01/02/2026,1,2\np,,,1,2\n")
    assert "row 3: input: must be a number, not 'n/a'" in run.out.getvalue()
    assert "row 4: effectiveFrom: '01/02/2026' is ambiguous" in run.out.getvalue()
    assert "row 5: model: is required" in run.out.getvalue()
    assert Price.objects.get().model.name == "a"


@pytest.mark.parametrize("content", ["", HEADER])
def test_a_file_without_rows_is_an_error(run, content):
    with pytest.raises(CommandError, match="holds no prices"):
        run(content)


def test_an_import_warns_of_dropped_rates_and_unread_columns(run, catalogue):
    text = run("model,input,output,cache reed\nclaude-haiku-4-5,0.9,4,0.09\n")
    assert "Columns that were ignored: 'cache reed'" in text
    assert "drops rates that were in force: cache read; cache write" in text
    assert "batch" in text


def test_an_import_gives_the_command_that_reprices_its_calls(run):
    add_price(input="3")
    store(call("a"))
    assert "costtracker reprice --tenant acme --model m --from 2026-11-02 --to 2026-11-02" in run(
        HEADER + "acme-ai,m,,2,"
    )


def test_what_the_api_lists_can_be_imported(run, api):
    add_price(tenant="acme", start="2026-01-01", input="3", inputAudio="9")
    add_price(tenant="acme", tier="batch", above=100, input="1")
    assert run(api.get("/api/prices").content, "--json")["duplicates"] == 2


def test_a_no_break_space_in_a_name_is_a_space(db):
    post_prices([{"provider": "acme-ai", "model": "big\u00a0model\u200b\u00a0", "input": 1}], "a test")
    assert Price.objects.get().model.name == "big model"


@pytest.mark.parametrize(("rate", "warns"), [("0.0025", True), ("25", True), ("0.5", False), ("5", False)])
@pytest.mark.parametrize("together", [True, False])
def test_a_price_that_is_far_from_the_one_before_it_warns(db, rate, warns, together):
    rows = [
        {"provider": "acme-ai", "model": "m", "input": "2.50"},
        {"provider": "acme-ai", "model": "m", "input": rate, "effectiveFrom": "2026-11-01"},
    ]
    if not together:
        post_prices([rows.pop(0)], "a test")
    warnings = post_prices(rows, "a test").warnings
    assert any("far from the price before it: input $2.50 →" in warning for warning in warnings) == warns
