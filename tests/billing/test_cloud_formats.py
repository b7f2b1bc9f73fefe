"""Reading the clouds' bills: what is kept, in which currency, and what replaces what."""

import csv
import gzip
import json
import re
from collections import defaultdict
from datetime import date
from decimal import Decimal

import pytest
from django.core.files.uploadedfile import SimpleUploadedFile
from django.core.management import CommandError
from django.urls import reverse

from tests.billing.clouds import CASES, as_csv, compared, focus
from tests.billing.exports import anthropic
from tests.billing.spending import add_dollar_price, spend
from tests.currencies.helpers import set_rate
from tests.files.reading import workbook
from tests.helpers import exact
from tests.zones.helpers import BERLIN, set_zone
from usage.models import Bill

EXPECTED = exact((CASES / "expected.json").read_text())
SONNET = "regional.anthropic.claude-sonnet-4-6-v1:0"
THIRD, FOURTH = "2026-11-03T00:00:00Z", "2026-11-04T00:00:00Z"
NUMBER = re.compile(r"-?\d+(\.\d+)?")
CONSOLE = '"Service","Bedrock($)","Total costs($)"\n"Service total","9","9"\n"2026-11-03","9","9"\n'


def november(api, **query):
    return api.get("/api/reports/reconciliation", period="2026-11", **query).body


def german(cell):
    if re.fullmatch(r"\d{12}", cell):
        return f"{int(cell):.5E}".replace(".", ",")
    if re.fullmatch(r"\d{4}-\d\d-\d\d", cell):
        return f"{date.fromisoformat(cell):%d.%m.%Y}"
    return cell.replace(".", ",") if NUMBER.fullmatch(cell) else cell.replace(",", ".") if cell[:1].isdigit() else cell


def typed(cell):
    if re.fullmatch(r"\d{4}-\d\d-\d\d", cell):
        return date.fromisoformat(cell)
    return float(cell) if NUMBER.fullmatch(cell) else cell


SAVED = {
    "as it came": as_csv,
    "gzipped": lambda rows: gzip.compress(as_csv(rows).encode()),
    "in German": lambda rows: as_csv([map(german, row) for row in rows], delimiter=";").encode("cp1252"),
    "as Unicode text": lambda rows: as_csv(rows, delimiter="\t").encode("utf-16"),
    "as a workbook": lambda rows: workbook(Bill=[list(map(typed, row)) for row in rows]),
}


@pytest.mark.parametrize("name", EXPECTED)
def test_each_sample_gives_its_totals_however_it_was_saved_and_however_often(reconcile, name):
    expected, rows = EXPECTED[name], list(csv.reader((CASES / name).read_text("utf-8-sig").splitlines()))
    per_usd = Decimal("0.9052") if expected["currency"] == "EUR" else 1

    def close_to(figures):
        return pytest.approx({key: amount / per_usd for key, amount in figures.items()}, abs=Decimal("1e-5"))

    for how, save in SAVED.items():
        reply = reconcile(save(rows))
        by_model, by_day = defaultdict(int), defaultdict(int)
        for row in reply["rows"]:
            by_model[row["model"] or "(no model)"] += row["billedUsd"]
            by_day[row["day"]] += row["billedUsd"]
        totals = {
            kind: reply["totals"][f"{field}Usd"]
            for kind, field in (("usage", "billed"), ("fixed", "fixed"), ("credit", "credit"))
        }
        assert totals == close_to({kind: expected[f"{kind}Total"] for kind in totals}), how
        assert (by_model, by_day) == (close_to(expected["byModel"]), close_to(expected["usageByDay"])), how
        assert {row["provider"] for row in reply["rows"]} == {expected["provider"]}
        assert f"not LLM usage: {expected['leftOutRows']} lines" in reconcile.notes


def test_parts_are_added_up_before_they_replace_anything_and_a_copy_is_skipped(reconcile):
    reconcile(focus((THIRD, 50), (FOURTH, 50)))
    first, second = focus((THIRD, 1), (FOURTH, 2)), focus((THIRD, 4))
    manifest = json.dumps({"executionId": "a", "dataFiles": ["s3://a/1.csv.gz", "s3://a/2.csv.gz"]})
    reply = reconcile(first, gzip.compress(second.encode()), second, manifest)
    assert compared(reply) == [("11-03", SONNET, 5, 0), ("11-04", SONNET, 2, 0)]
    assert "'part-2.csv' was skipped, as a copy of 'part-1.csv'" in reconcile.notes
    with pytest.raises(CommandError, match=r"the manifest lists: 2\. Parts that were given: 1"):
        reconcile(first, manifest)


def test_parts_of_one_size_that_end_alike_are_no_copies(reconcile):
    parts = [focus((THIRD, first), *[(FOURTH, 1)] * 100) for first in (1, 2)]
    assert reconcile(*parts)["totals"]["billedUsd"] == 203


def test_a_restated_day_is_replaced_even_if_it_has_lost_its_llm_lines(reconcile, api):
    reconcile(focus((THIRD, 1), (FOURTH, 2), ("2026-11-05", 4), ("2026-11-06", 8)))
    reconcile(focus((THIRD, 16), ("2026-11-05", 99, {"ServiceName": "Amazon S3"})))
    assert compared(november(api)) == [("11-03", SONNET, 16, 0), ("11-06", SONNET, 8, 0)]


def test_accounts_add_up_and_a_file_with_none_stands_for_them_all(reconcile):
    def billed(*files, **options):
        return reconcile(*files, **options)["totals"]["billedUsd"]

    assert billed(focus((THIRD, 1))) == 1
    assert billed(focus((THIRD, 2, {"SubAccountId": "777"}))) == 3
    assert billed(focus((THIRD, 4, {"SubAccountId": "44455556666"}))) == 6
    assert billed(CONSOLE) == 9
    assert billed(focus((THIRD, 1))) == 1
    assert billed(CONSOLE, account="Lab") == 10


def test_a_correction_or_a_purchase_on_another_day_does_not_replace_that_day(reconcile, api):
    reconcile(focus(("2026-10-30", 7)))
    correction = {"ChargeClass": "correction"}
    reserved = {"ChargeCategory": "Purchase", "SkuMeter": "USE1-MP:USE1_Reserved_1Month_InputTPM_Geo-Units"}
    reply = reconcile(
        focus((THIRD, 10), (THIRD, -1, correction), ("2026-10-30", -2, correction), ("2026-11-01", 300, reserved))
    )
    assert [reply["totals"][field] for field in ("billedUsd", "creditUsd", "fixedUsd")] == [9, -2, 300]
    assert "Corrections to days that the file does not have" in reconcile.notes
    assert api.get("/api/reports/reconciliation", period="2026-10").body["totals"]["billedUsd"] == 7


def test_one_file_may_have_several_clouds_nulls_and_the_names_of_focus_1_4(reconcile):
    def sold(host, **more):
        return {"ProviderName": "NULL", "ServiceProviderName": "Anthropic", "HostProviderName": host, **more}

    gemini = {"ServiceName": "Gemini API", "ChargeDescription": "Gemini 2.5 Pro Input", "ContractedCost": "NULL"}
    bill = focus((THIRD, 1, sold("AWS")), (THIRD, 2, sold("Google Cloud", **gemini)), (THIRD, 4, sold("Oracle")))
    assert compared(reconcile(bill)) == [("11-03", SONNET, 1, 0), ("11-03", "gemini-2.5-pro", 2, 0)]
    assert compared(reconcile(bill, provider="bedrock")) == [("11-03", SONNET, 1, 0)]
    assert "'billed by google' 1" in reconcile.notes


def test_a_bill_with_no_dollars_follows_its_months_exchange_rate(reconcile, api):
    bill = focus((THIRD, 9, {"BillingCurrency": "EUR", "x_BilledCostInUsd": 0, "x_BillingExchangeRate": 1}))
    with pytest.raises(CommandError, match=r"Nothing was stored\. There is no exchange rate for EUR in 2026-11"):
        reconcile(bill)
    set_rate(api, "EUR", "2026-10", "0.9")
    assert reconcile(bill)["totals"]["billedUsd"] == 10
    set_rate(api, "EUR", "2026-11", "0.75")
    assert november(api)["totals"]["billedUsd"] == 12


@pytest.mark.parametrize("credits", [{"x_Credits": '[{"Amount": -30}]'}, {"ContractedCost": 30}])
def test_googles_free_trial_is_usage_and_a_credit_at_the_files_own_rate(reconcile, credits):
    row = {"ProviderName": "Google Cloud", "ServiceName": "Gemini API", "BillingCurrency": "", **credits}
    totals = reconcile(focus((THIRD, 0, row | {"x_CurrencyConversionRate": "1.5"})))["totals"]
    assert (totals["billedUsd"], totals["creditUsd"]) == (20, -20)


def test_a_sign_is_a_currency_unless_the_user_names_one(reconcile, api):
    set_rate(api, "AUD", "2026-11", "1.5"), set_rate(api, "EUR", "2026-11", "0.5")
    bill = "Date,Service description,SKU description,Unrounded subtotal ($)\n2026-11-03,Gemini API,x,3\n"
    assert reconcile(bill)["totals"]["billedUsd"] == 3
    assert "says only $, which was taken for USD" in reconcile.notes
    assert reconcile(bill, currency="aud")["totals"]["billedUsd"] == 2
    assert reconcile(bill.replace("$", "A$"))["totals"]["billedUsd"] == 2
    assert reconcile(bill.replace("$", "€"))["totals"]["billedUsd"] == 6


def test_googles_cost_table_is_one_month_at_its_own_rate(reconcile):
    bill = as_csv(
        [
            *(
                ["Invoice number", "1"],
                ["Invoice date", "2026-11-30"],
                ["Currency", "AUD"],
                ["Currency exchange rate", "1.5"],
            ),
            [
                "Service description",
                "SKU description",
                "Credit type",
                "Cost type",
                "Usage start date",
                "Unrounded Cost ($)",
            ],
            ["Gemini API", "Gemini 2.5 Pro Input", "", "Usage", "2026-10-31", "3"],
            ["Gemini API", "Gemini 2.5 Pro Input", "", "Usage", "2026-11-01", "30"],
            ["Gemini API", "Gemini 2.5 Pro Input", "PROMOTION", "Usage", "2026-11-01", "-6"],
            ["Cloud Run", "CPU", "", "Usage", "2026-11-01", "9"],
            *(["", "", "", kind, "", "1"] for kind in ("Tax", "Rounding error", "Total")),
        ]
    )
    reply = reconcile(bill)
    assert (compared(reply), reply["rows"][0]["lastDay"]) == ([("11-01", "gemini-2.5-pro", 22, 0)], "2026-11-30")
    assert (reply["totals"]["creditUsd"], "2 lines ('Cloud Run' 1, 'Tax' 1)" in reconcile.notes) == (-4, True)


def test_cost_explorer_by_month_and_usage_type_in_another_language(reconcile, api):
    header = [
        "使用タイプ",
        "USE1-NovaPro-input-tokens($)",
        "USE1-Guardrail-ContentPolicyUnitsConsumed($)",
        "合計コスト($)",
    ]
    reply = reconcile(as_csv([header, ["合計", 3, 2, 5], ["2026-10-01", 1, 1, 2], ["2026-11-01", 2, 1, 3]]))
    assert [(row["day"], row["lastDay"], row["model"]) for row in reply["rows"]] == [
        ("2026-10-01", "2026-10-31", "amazon.nova-pro-v1:0"),
        ("2026-11-01", "2026-11-30", "amazon.nova-pro-v1:0"),
    ]
    part = api.get("/api/reports/reconciliation", **{"from": "2026-10-01", "to": "2026-11-15"}).body
    assert part["totals"]["billedUsd"] == 1
    assert part["warnings"] == ["The bill of aws for 2026-11 has no days. It is left out here: compare by month."]
    reconcile(CONSOLE)
    assert (november(api)["totals"]["billedUsd"], "earlier export: 30" in reconcile.notes) == (9, True)


@pytest.mark.parametrize(
    ("bill", "model"),
    [
        ("UsageDate,ServiceName,CostUSD\n20261103,Foundry Models,2\n20261103,Storage,5\n", None),
        (
            "UsageDate,Meter,Cost,Currency\n2026-11-03,gpt 4.1 Inp glbl Tokens,2,USD\n2026-11-03,Hot LRS,5,USD\n",
            "gpt-4.1",
        ),
        (
            "UsageDate,ServiceTier,Cost,ForecastCost,Currency\n2026-11-03,Azure OpenAI,2,,USD\n2026-11-04,,,7,USD\n",
            None,
        ),
    ],
)
def test_azures_cost_analysis_may_have_few_columns(reconcile, bill, model):
    assert compared(reconcile(bill)) == [("11-03", model, 2, 0)]


def test_a_plain_table_is_any_providers_and_replaces_its_export(reconcile, api):
    set_rate(api, "EUR", "2026-11", "0.5")
    reconcile(anthropic((3, "Claude Haiku 4.5", "99", "Research"), (4, "Claude Haiku 4.5", "8")))
    table = "Day,Provider,Model,Cost USD\n2026-11-03,Anthropic,claude-haiku-4-5-20251001,1\n2026-11-05,anthropic,,-3\n"
    reply = reconcile(table + "2026-11-03,acme-ai,,2\n")
    assert compared(reply) == [
        ("11-03", None, 2, 0),
        ("11-03", "claude-haiku-4-5", 1, 0),
        ("11-04", "claude-haiku-4-5", 8, 0),
    ]
    assert reply["totals"]["creditUsd"] == -3
    in_euros = reconcile("day,model,cost\n2026-11-03,m,2\n", provider="acme-ai", currency="EUR")
    assert compared(in_euros) == [("11-03", "m", 4, 0)]


@pytest.mark.parametrize("zone", ["UTC", BERLIN])
def test_our_own_export_agrees_with_the_ledger(reconcile, api, zone):
    add_dollar_price()
    set_zone(zone)
    spend("a", "2026-11-03", 2), spend("b", "2026-11-04", 3, provider="aws", model="us.anthropic.claude-sonnet-4-6")
    for amount in (50, -5):
        api.post(
            "/api/fixed-charges", {"name": "Deal", "provider": "acme-ai", "amount": amount, "fromMonth": "2026-11"}
        )
    reply = reconcile(api.get("/api/reports/focus", period="2026-11").text)
    assert [(row["day"], row["model"], row["differenceUsd"]) for row in reply["rows"]] == [
        ("2026-11-03", "m", 0),
        ("2026-11-04", SONNET, 0),
    ]
    assert (reply["totals"]["fixedUsd"], reply["totals"]["creditUsd"]) == (50, -5)


@pytest.mark.parametrize(
    ("files", "error"),
    [
        ([b"PAR1\x15\x04"], 'Parquet, which is not read. Choose CSV .* "gzip - text/csv"'),
        (
            [focus((THIRD, 1)), focus((THIRD, "lots"))],
            "part-1.csv: Nothing was stored.* row 2: BilledCost: must be a number",
        ),
        (
            [focus((THIRD, 1, {"ServiceName": "Amazon S3"}))],
            r"no line .* is for LLM usage. It has 1 line \('Amazon S3' 1\)",
        ),
        ([focus((THIRD, 1, {"ChargeClass": "Correction"}))], "corrections alone"),
        ([focus((THIRD, 1)), CONSOLE], "both have aws's 2026-11-03"),
        ([CONSOLE, CONSOLE.replace("9", "8")], "both have aws's 2026-11-03"),
        ([CONSOLE + '"2026-12-01","1","1"\n'], "by month, and begins on 2026-11-03"),
        (["BilledCost,ChargePeriodStart,ServiceName\n1,2026-11-03,Bedrock\n"], "Name the cloud with --provider"),
        (["day,model,costUsd\n2026-11-03,m,1\n"], "name the provider with --provider"),
        (["UsageDate,CostUSD,Cost,ForecastCost\n2026-11-03,1,1,\n"], "no column Meter"),
        (["SKU description,Unrounded subtotal ($)\nx,1\n"], "no column Date. In Reports, group by Date"),
    ],
    ids=range(11),
)
def test_a_bad_bill_is_refused_with_its_cause_and_the_stored_one_stays(reconcile, api, files, error):
    reconcile(focus((THIRD, 7)))
    with pytest.raises(CommandError, match=error):
        reconcile(*files)
    assert november(api)["totals"]["billedUsd"] == 7


def test_the_page_takes_parts_and_options_and_says_what_it_left_out(catalogue, admin_client, api):
    set_rate(api, "EUR", "2026-11", "0.5")
    parts = [focus((THIRD, cost, {"BillingCurrency": ""}), (THIRD, 9, {"ServiceName": "<i>S3"})) for cost in (1, 2)]
    for _ in range(2):
        files = [SimpleUploadedFile(f"{number}.csv", part.encode()) for number, part in enumerate(parts)]
        page = admin_client.post(reverse("reconciliation-upload"), {"file": files, "currency": "EUR"}, follow=True).text
        assert "Stored the aws bill for 2026-11-03 to 2026-11-03" in page
        assert ("2 lines (&#x27;&lt;i&gt;S3&#x27; 2)" in page, "0.csv and 1 more" in page, "+$6.00" in page) == (
            True,
        ) * 3
    admin_client.post(reverse("reconciliation-remove"), {"importedAt": Bill.objects.get().imported_at.isoformat()})
    assert not Bill.objects.exists()
