"""Comparing a cloud's bill with the ledger: models, days that are not UTC days, and fixed charges."""

import csv
import html
import re
from decimal import Decimal

import pytest
from django.urls import reverse

from tests.backfill.helpers import command, output
from tests.billing.clouds import CASES, compared, focus
from tests.helpers import add_price, call, store
from tests.zones.helpers import BERLIN, set_zone
from usage.billing.bills.clouds import aws, azure, google
from usage.billing.bills.model_names import candidates_for
from usage.models import Alert, LLMModel, Price
from usage.prices.store import current_book

PAGE = reverse("reconciliation")
THIRD = "2026-11-03T12:00:00Z"
PRO, NEWER_PRO = "gemini-3-pro-preview", "gemini-3.1-pro-preview"
SONNET, GLOBAL_SONNET = "regional.anthropic.claude-sonnet-4-6-v1:0", "global.anthropic.claude-sonnet-4-6-v1:0"
GOOGLES = "Date,Service description,SKU description,Unrounded subtotal ($)\n"


def spend(moment, dollars, provider, model):
    """At an admin's price of a dollar for 100,000 tokens."""
    if not Price.objects.filter(model__provider=provider, model__name=model, from_catalogue=False).exists():
        add_price(model, provider, input="10", output="0")
    store(call(f"{moment} {model}", dollars * 10**5, 0, calledAt=moment, provider=provider, model=model))


def report(api, **query):
    return api.get("/api/reports/reconciliation", **({"period": "2026-11"} | query)).body


def causes(reply):
    return [(cause["kind"], cause["amountUsd"]) for cause in reply["explanation"]["causes"]]


def link_in(page, words):
    return html.unescape(re.search(rf'href="([^"]+)"[^>]*>\s*{re.escape(words)}', page)[1])


def test_a_line_gets_the_model_that_it_names_and_no_other(catalogue):
    """The first 44 lines were seen in bills or price lists. The rest follow their patterns."""
    wrong = {}
    for cloud, service, line, model in list(
        csv.reader((CASES / "spellings.tsv").read_text().splitlines(), "excel-tab")
    )[1:]:
        if cloud == "azure":
            found = (
                azure.llm_line("SaaS", "", "", line)
                if service == "SaaS"
                else azure.llm_line("Foundry Models", service, line)
            )
        else:
            found = {"aws": aws, "google": google}[cloud].llm_line(service, line)
        names, first_is_named = candidates_for(current_book(), cloud, found.name)
        named = names[0].key if len(names) == 1 or first_is_named else ""
        if named != model:
            wrong[line] = (named, model)
    assert wrong == {}


@pytest.mark.parametrize(
    ("found", "kind"),
    [
        (aws.llm_line("Amazon Bedrock", "USE1-NovaPro-ProvisionedThroughput-NoCommit-ModelUnits"), "fixed"),
        (aws.llm_line("Amazon Bedrock", "USE1-Guardrail-ContentPolicyUnitsConsumed"), None),
        (aws.llm_line("Amazon Bedrock AgentCore", "USE1-Runtime:Consumption-based:vCPU"), None),
        (aws.console_line("USE1-ProvisionedThroughput-MiBpsHrs"), None),
        (azure.llm_line("Cognitive Services", "Azure OpenAI", "gpt-4-8K-Prompt Tokens"), "usage"),
        (azure.llm_line("", "", "", "Azure AI Foundry Provisioned Throughput Reservation, 1 Month"), "fixed"),
        (azure.llm_line("Azure Cosmos DB", "Azure Cosmos DB", "Provisioned Throughput 100 RU/s"), None),
        (google.llm_line("Vertex AI", "Vertex AI: Provisioned Throughput 1 Year"), "fixed"),
        (google.llm_line("Vertex AI", "CodeMender Gemini 3 Flash Input Tokens"), None),
        (google.llm_line("Compute Engine", "Hyperdisk Provisioned Throughput"), None),
    ],
)
def test_capacity_is_kept_apart_and_other_products_are_left_out(found, kind):
    assert (found and found.kind) == kind


def test_a_line_with_no_model_meets_the_calls_that_have_no_line_until_it_is_mapped(reconcile, admin_client, api):
    for model, dollars in (("gpt-4.1", 1), ("claude-sonnet-4-6", 2), ("claude-haiku-4-5", 4)):
        spend(THIRD, dollars, "azure", model)
    bill = "UsageDate,ServiceName,Meter,CostUSD\n2026-11-03,Foundry Models,gpt 4.1 Inp glbl Tokens,1\n"
    bill += "2026-11-03,SaaS,Claude Consumption Units,6\n"
    reply = reconcile(bill)
    assert (compared(reply), reply["rows"][1]["matched"]) == (
        [("11-03", "gpt-4.1", 1, 1), ("11-03", None, 6, 6)],
        False,
    )
    assert reply["unmapped"] == [{"provider": "azure", "line": "SaaS | Claude Consumption Units"}]

    form = link_in(admin_client.get(PAGE).text, "Map it to a model")
    target = LLMModel.objects.get(provider="anthropic", name="claude-opus-4-6")
    assert [admin_client.post(form, {"target": target.pk}).url for _ in range(2)] == [PAGE, PAGE]
    again = reconcile(bill)
    assert (("11-03", "claude-opus-4-6", 6, 0) in compared(again), again["unmapped"]) == (True, [])


@pytest.mark.parametrize(
    ("used", "model"), [([], PRO), ([PRO], PRO), ([NEWER_PRO], NEWER_PRO), ([PRO, NEWER_PRO], None)]
)
def test_a_sku_that_two_models_share_is_for_whichever_were_used(reconcile, used, model):
    for each in used:
        spend(THIRD, 2, "google", each)
    reply = reconcile(f"{GOOGLES}2026-11-03,Gemini API,Generate_content input token count gemini 3 pro short text,4\n")
    assert compared(reply) == [("11-03", model, 4, 2 * len(used))]


@pytest.mark.parametrize(("used", "model"), [([GLOBAL_SONNET], GLOBAL_SONNET), ([GLOBAL_SONNET, SONNET], None)])
def test_cost_explorer_does_not_tell_global_from_regional(reconcile, used, model):
    for each in used:
        spend(THIRD, 2, "aws", each)
    reply = reconcile("Service,Claude Sonnet 4.6 ( Bedrock Edition)($),Total costs($)\n2026-11-03,4,4\n")
    assert compared(reply) == [("11-03", model, 4, 2 * len(used))]


@pytest.mark.parametrize("zone", ["UTC", BERLIN])
def test_pacific_days_meet_the_calls_of_their_own_hours_across_a_change_of_clocks(reconcile, api, zone):
    set_zone(zone)
    # November 1 begins at 07:00 UTC, and lasts 25 hours.
    for moment, dollars in (
        ("11-01T06:59", 1),
        ("11-01T07:00", 2),
        ("11-02T07:59", 4),
        ("11-02T08:00", 8),
        ("11-03T08:00", 16),
    ):
        spend(f"2026-{moment}:00Z", dollars, "google", "gemini-2.5-pro")
    days = (("10-31", 1), ("11-01", 6), ("11-02", 8))
    reply = reconcile(GOOGLES + "".join(f"2026-{day},Gemini API,Gemini 2.5 Pro Input,{cost}\n" for day, cost in days))
    assert compared(reply) == [(day, "gemini-2.5-pro", cost, cost) for day, cost in days]
    assert (reply["warnings"], Alert.objects.filter(kind="billGap").count()) == ([], 0)

    command("prune", "--before", "2026-11-05", "--apply")
    pruned = report(api)
    assert [(row["day"], row["lastDay"]) for row in pruned["rows"]] == [("2026-11-01", "2026-11-02")]
    assert "a few hours at either end can look like a gap" in pruned["warnings"][0]


def test_googles_exports_of_two_months_share_the_utc_day_on_which_they_meet(reconcile, api):
    def hour(start, cost):
        spend(f"2026-{start}:00:00Z", cost, "google", "gemini-2.5-pro")
        names = {"ProviderName": "Google Cloud", "ServiceName": "Gemini API", "ChargeDescription": "Gemini 2.5 Pro"}
        return f"2026-{start}:00:00Z", cost, names | {"ChargePeriodEnd": f"2026-{start}:59:59Z"}

    october, november = focus(hour("10-31T12", 1), hour("11-01T06", 2)), focus(hour("11-01T07", 4), hour("11-02T06", 8))
    assert [row[2:] for row in compared(reconcile(october))] == [(1, 1), (2, 2)]
    reconcile(november), reconcile(october)
    assert [row[2:] for row in compared(report(api))] == [(6, 6), (8, 8)]


def test_reconcile_offers_to_enter_the_capacity_that_it_finds(reconcile, admin_client, api, tmp_path):
    spend(THIRD, 1, "azure", "gpt-4.1")
    reconcile((CASES / "azure-focus.csv").read_text())
    assert "$360.00 is on no statement. Enter it as a fixed charge" in output("reconcile", tmp_path / "part-0.csv")
    form = admin_client.get(link_in(admin_client.get(PAGE).text, "Enter $360.00 as a fixed charge"))
    sent = {field.name: field.value() or "" for field in form.context["adminform"].form}
    admin_client.post(reverse("admin:usage_fixedcharge_add"), sent)
    [_, line] = api.get("/api/workspaces/acme/statements/2026-11").body["lines"]
    assert (line["name"], line["costUsd"]) == ("Provisioned Managed Global Unit", 360)
    offers = [(each["name"], each["toEnterUsd"]) for each in report(api)["fixedCharges"]]
    assert offers == [("Credits", Decimal("-1.47")), (line["name"], 0)]


def test_fixed_charges_account_for_their_part_of_an_invoice_or_of_a_line_with_no_model(reconcile, api):
    spend(THIRD, 10, "aws", "amazon.nova-pro-v1:0")
    for name, amount in (("Capacity", 100), ("Credit", -5)):
        api.post("/api/fixed-charges", {"name": name, "provider": "aws", "amount": amount, "fromMonth": "2026-11"})
    reply = reconcile("Service,Bedrock($),Total costs($)\n2026-11-03,80,80\n2026-11-04,50,50\n")
    assert causes(reply) == [("fixedCharge", 100), ("unexplained", 20)]

    api.post("/api/invoices", {"provider": "aws", "month": "2026-11", "totalUsd": 105})
    month = report(api, groupBy="month")
    assert [month["totals"][field] for field in ("billedUsd", "fixedUsd", "creditUsd", "gap")] == [10, 100, -5, False]
    assert "is $105.00. Fixed charges and credits account for $95.00" in month["warnings"][1]


@pytest.mark.parametrize("tenant", [None, "acme"])
def test_a_discount_that_has_not_been_repriced_is_named_with_a_link(reconcile, admin_client, api, tenant):
    for day in (3, 4, 5):
        spend(f"2026-11-0{day}T12:00:00Z", 10, "acme-ai", "m")
    api.post("/api/discounts", {"provider": "acme-ai", "percent": 20, "tenant": tenant})
    api.post("/api/invoices", {"provider": "acme-ai", "month": "2026-11", "totalUsd": 24})
    by_day = reconcile("day,provider,model,costUsd\n" + "".join(f"2026-11-0{day},acme-ai,m,8\n" for day in (3, 4, 5)))
    assert causes(by_day) == causes(report(api, groupBy="month")) == [("discount", -6)]

    by_days = admin_client.get(PAGE).text
    assert "The invoice of acme-ai for 2026-11 has a gap of -$6.00" in by_days
    by_months = admin_client.get(link_in(by_days, "Compare by month")).text
    assert link_in(by_months, "Reprice those days") == f"{reverse('reprice')}?from=2026-11-01&to=2026-11-30"
    command("reprice", "--apply")
    assert causes(report(api)) == causes(report(api, groupBy="month")) == []
