import io
from datetime import date
from decimal import Decimal

import pytest
from django.core.management import call_command

from tests.billing.exports import anthropic, openai, upload
from tests.files.reading import workbook
from tests.helpers import Api, add_price, call, exact, store
from usage.billing.bills.model_names import billed_name, tracked_name
from usage.billing.reconciliation.report import reconciliation
from usage.errors import BadInput
from usage.models import Bill, LLMModel
from usage.period import Period
from usage.prices.store import current_book

pytestmark = pytest.mark.django_db

NOVEMBER = Period(date(2026, 11, 1), date(2026, 11, 30))
SONNET, GPT = "claude-sonnet-4-5", "gpt-4o"


@pytest.fixture
def spend(db):
    """Stores a call that costs so many dollars."""
    add_price(SONNET, "anthropic", input="1", output="1", webSearch="10")
    add_price(GPT, "openai", input="1", output="1")

    def spend(day, model, dollars, searches=0, **fields):
        usage = {"inputTokens": int(Decimal(dollars) * 10**6), "outputTokens": 0, "webSearches": searches}
        provider = "openai" if model.startswith("gpt") else "anthropic"
        store(call(None, calledAt=f"2026-11-{day:02}T23:59:59Z", provider=provider, model=model, usage=usage, **fields))

    return spend


def compared():
    rows = reconciliation(NOVEMBER).rows
    return [(row.day.day, row.model, float(row.billed_usd), float(row.tracked_usd), row.gap) for row in rows]


def test_lines_and_calls_are_added_up_by_day_and_model_across_tenants(spend):
    spend(2, SONNET, "3")
    spend(2, f"{SONNET}-20250929", "1", tenant="other")
    spend(3, SONNET, "2")
    upload(anthropic((2, "Claude Sonnet 4.5", "1.50"), (2, "Claude Sonnet 4.5", "2.50"), (3, "Claude Sonnet 4.5", "5")))
    assert compared() == [(2, SONNET, 4, 4, False), (3, SONNET, 5, 2, True)]
    totals = reconciliation(NOVEMBER).totals
    assert (totals.billed_usd, totals.tracked_usd, totals.difference_usd, totals.gap) == (9, 6, 3, True)


@pytest.mark.parametrize(("tracked", "gap"), [("99", False), ("98.999999", True), ("101", False), ("101.000001", True)])
def test_a_gap_is_above_one_percent_of_the_bill(spend, tracked, gap):
    spend(2, GPT, tracked)
    upload(openai((2, "gpt-4o, input", "100.0000000000000000")))
    assert compared() == [(2, GPT, 100, float(tracked), gap)]


@pytest.mark.parametrize(("tracked", "gap"), [("0.025", False), ("0.025001", True)])
def test_each_line_in_whole_cents_may_be_half_a_cent_out(spend, tracked, gap):
    spend(2, SONNET, tracked)
    upload(anthropic(*((2, "Claude Sonnet 4.5", cents) for cents in ("0.00", "0.01", "0.00"))))
    assert compared() == [(2, SONNET, 0.01, float(tracked), gap)]


def test_only_the_providers_and_days_that_exports_cover_are_compared_and_idle_days_are_covered(spend):
    for day in range(1, 8):
        spend(day, SONNET, "1")
        spend(day, GPT, "2")
    upload(anthropic((2, "Claude Sonnet 4.5", "1.00"), (4, "Claude Sonnet 4.5", "1.00")))
    upload(openai((5, "gpt-4o, input", "2"), (5, "gpt-4o, cached input", "0E-6176"), (6,)))
    assert compared() == [
        (2, SONNET, 1, 1, False),
        (3, SONNET, 0, 1, True),
        (4, SONNET, 1, 1, False),
        (5, GPT, 2, 2, False),
        (6, GPT, 0, 2, True),
    ]


def test_a_later_file_replaces_the_same_account_on_the_same_days_and_nothing_else(spend):
    upload(anthropic((3, "Claude Sonnet 4.5", "1000")))
    upload(openai((2, "gpt-4o, input", "1"), (3, "gpt-4o, input", "2"), (3, "old", "4"), (4, "gpt-4o, input", "8")))
    assert upload(openai((3, "gpt-4o, input", "100", "org-b"))) == 0
    assert upload(openai((3, "gpt-4o, input", "16"), (4,))) == 2
    assert [row[:3] for row in compared()] == [(2, GPT, 1), (3, SONNET, 1000), (3, GPT, 116)]


def test_anthropic_accounts_are_workspaces_unless_one_is_named(spend):
    upload(anthropic((2, "Claude Sonnet 4.5", "1"), (2, "Claude Sonnet 4.5", "2", "Research")))
    upload(anthropic((2, "Claude Sonnet 4.5", "4")))
    upload(anthropic((2, "Claude Sonnet 4.5", "8")), account="Subsidiary")
    assert compared() == [(2, SONNET, 14, 0, True)]


def test_lines_that_match_no_model_are_shown_until_an_alias_matches_them(spend):
    upload(anthropic((2, "Claude Mystery", "3"), (2, "--", "2", "Default", "code_execution")))
    upload(openai((2, "assistants api | file search", "-1.5"), (2, "", "7")))
    assert [(row.model, row.billed_usd, row.matched) for row in reconciliation(NOVEMBER).rows] == [
        ("Claude Mystery", 3, False),
        ("code_execution", 2, False),
        ("(none)", 7, False),
        ("assistants api | file search", Decimal("-1.5"), False),
    ]
    LLMModel.objects.filter(name=SONNET).update(aliases=["Claude Mystery"])
    assert compared()[0] == (2, SONNET, 3, 0, True)


def test_a_model_with_no_price_meets_its_line_and_says_what_is_left_out(spend):
    spend(2, "claude-nova-7-1-20261101", "1")
    upload(anthropic((2, "Claude Nova 7.1", "3")))
    [row] = reconciliation(NOVEMBER).rows
    assert (row.model, row.billed_usd, row.tracked_usd, row.unpriced_calls) == ("Claude Nova 7.1", 3, 0, 1)


def test_searches_are_compared_apart_from_tokens_where_the_export_bills_them_so(spend):
    for day in (2, 3):
        spend(day, SONNET, "1", searches=50)
    spend(2, SONNET, "1", searches=50, status="cacheHit")
    tokens = "Claude Sonnet 4.5"
    upload(anthropic((2, tokens, "1.00"), (2, "--", "0.50", "Default", "web_search"), (3, tokens, "1.50")))
    assert compared() == [(2, SONNET, 1, 1, False), (2, "web search", 0.5, 0.5, False), (3, SONNET, 1.5, 1.5, False)]


def test_an_export_with_no_line_items_is_compared_by_day(spend):
    spend(2, GPT, "2")
    spend(2, f"{GPT}-2024-08-06", "3")
    upload(openai((2, "", "5")))
    assert compared() == [(2, None, 5, 5, False)]


def test_exports_and_calls_spell_the_catalogues_models_alike(catalogue):
    book = current_book()
    same = [
        ("anthropic", "Claude Sonnet 4.5", "claude-sonnet-4-5-20250929"),
        ("anthropic", "Claude Sonnet 4", "claude-sonnet-4-20250514"),
        ("anthropic", "Claude Opus 4", "claude-opus-4-20250514"),
        ("anthropic", "Claude Opus 4.1", "claude-opus-4-1-20250805"),
        ("anthropic", "Claude Haiku 3.5", "claude-3-5-haiku-20241022"),
        ("anthropic", "Claude Haiku 3", "claude-3-haiku-20240307"),
        ("anthropic", "Claude 3.5 Sonnet 2024-10-22", "claude-3-5-sonnet-latest"),
        ("openai", "gpt-4o-2024-08-06, input", "gpt-4o"),
        ("openai", "gpt-4o-mini-2024-07-18, cached input", "gpt-4o-mini"),
        ("openai", "priority | gpt-5-2025-08-07, output, long context", "gpt-5"),
        ("openai", "gpt-image-1 image, output", "gpt-image-1"),
        ("openai", "text-embedding-3-small", "text-embedding-3-small"),
        ("openai", "ft-gpt-4o-2024-08-06, input", "ft:gpt-4o-2024-08-06:acme::x1"),
    ]
    billed = [billed_name(book, provider, item) for provider, item, _ in same]
    assert billed == [tracked_name(book, provider, model) for provider, _, model in same]
    assert len({name.key for name in billed if name.in_book}) == len(same)


@pytest.mark.parametrize(
    "saved",
    [
        anthropic((13, "Claude Sonnet 4.5", "1234.50")).encode("utf-16"),
        anthropic((13, "Claude Sonnet 4.5", '"$1,234.50"')).replace("2026-11-13", "11/13/2026").encode("utf-8-sig"),
        "Kosten\r\n\r\nUsage Date UTC;Model;Cost USD\r\n13.11.2026;Claude Sonnet 4.5;1.234,5\r\nTotal;;1.234,5\r\n",
        workbook(Cost=[["usage_date_utc", "model", "cost_usd"], [date(2026, 11, 13), "Claude Sonnet 4.5", 1234.5]]),
    ],
    ids=["UTF-16", "American", "German", "xlsx"],
)
def test_exports_are_read_as_people_save_them(spend, saved):
    upload(saved)
    assert compared() == [(13, SONNET, 1234.5, 0, True)]


@pytest.mark.parametrize(
    ("export", "error"),
    [
        (anthropic((2, "a", "1"), (2, "b", "n/a")), "Nothing was stored.*row 3: cost_usd: must be a number"),
        (anthropic((2, "a", "")), "row 2: cost_usd: is required"),
        (anthropic((31, "a", "1")), "row 2: usage_date_utc: '2026-11-31' is not a valid time"),
        (anthropic((2, "a\0", "1")), "row 2: model: contains a NUL"),
        (anthropic(*[(2, "a", "1e99")] * 5), "row 4: cost_usd: .* above the limit .*; and 2 more"),
        (anthropic(), "has no rows"),
        (anthropic((2, "a", "1")).replace("2026-11-02", "02/11/2026"), "is ambiguous"),
        (openai((2, "a", "1")).replace("usd", "eur"), "amount_currency: must be usd"),
        (openai((2, "a", "1")).replace("2026-11-03", "2026-12-01"), "export the cost by day"),
        ("usage_date_utc,model_version,usage_output_tokens\n2026-11-02,a,5\n", "export the cost instead"),
        ("start_time,model,input_tokens\n1793577600,a,5.0\n", "export the cost instead"),
        ("model,input\na,1\n", "not a console's cost export"),
        (anthropic(*((2, "a", "1", n) for n in "abc")) + "2000-01-01,a,a,,,,,1\n2099-01-01,a,a,,,,,1\n", "100,000"),
    ],
    ids=range(13),
)
def test_a_bad_export_is_refused_whole_and_the_stored_one_stays(export, error):
    upload(anthropic((2, "kept", "1")))
    with pytest.raises(BadInput, match=error):
        upload(export)
    assert compared() == [(2, "kept", 1, 0, True)]


def test_the_command_and_the_route_give_the_same_exact_figures(spend, api, tmp_path):
    spend(2, GPT, "0.1")
    (path := tmp_path / "cost.csv").write_text(openai((2, "gpt-4o, input", "0.300000000001")))
    call_command("reconcile", str(path), "--json", stdout=(out := io.StringIO()))
    reply = api.get("/api/reports/reconciliation", **{"from": "2026-11-02", "to": "2026-11-02"}).body
    assert exact(out.getvalue()) == reply
    amounts = {
        "billedUsd": Decimal("0.300000000001"),
        "trackedUsd": Decimal("0.1"),
        "differenceUsd": Decimal("0.200000000001"),
        "gap": True,
        "unpricedCalls": 0,
    }
    assert reply["totals"] == amounts | {"fixedUsd": 0, "creditUsd": 0}
    assert reply["rows"] == [{"day": "2026-11-02", "provider": "openai", "model": GPT, "matched": True, **amounts}]

    call_command("reconcile", str(path), stdout=(out := io.StringIO()), stderr=(err := io.StringIO()))
    assert out.getvalue().splitlines()[2].split() == ["2026-11-02", "openai", GPT, "$0.30", "$0.10", "+$0.20", "gap"]
    assert "replaced an earlier export: 1" in err.getvalue()
    assert Bill.objects.get().file_name == "cost.csv"


def test_a_tenants_key_cannot_read_the_bill_of_all():
    assert Api("read", tenant="acme").get("/api/reports/reconciliation").status_code == 403
