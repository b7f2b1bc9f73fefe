"""The spend report, Explore and invoices in another currency."""

import csv
import io
from decimal import Decimal

import pytest
from django.urls import reverse

from tests.backfill.helpers import command, output
from tests.billing.spending import spend
from tests.currencies.helpers import set_rate
from tests.zones.helpers import BERLIN, set_zone, spend_at

AUTUMN = {"from": "2026-10-01", "to": "2026-11-30"}
INVOICE = {"provider": "acme-ai", "month": "2026-11"}


@pytest.fixture(autouse=True)
def autumn(api, priced):
    """$111, or €98.90."""
    set_rate(api, "EUR", "2026-10", "0.8")
    set_rate(api, "EUR", "2026-11", "0.9")
    spend("a", "2026-10-31", "10", userId="u", tags={"team": "a"})
    spend("b", "2026-11-01", "1", userId="u", tags={"team": "a"})
    spend("c", "2026-11-02", "100", tenant="globex")


def report(api, **query):
    return api.get("/api/reports/spend", **AUTUMN | {"currency": "EUR"} | query)


@pytest.mark.parametrize("group_by", ["tenant", "userId", "tag:team", "userId,tag:team", "costCenter,tenant"])
def test_each_month_is_converted_at_its_own_rate_however_the_report_is_cut(api, group_by):
    body = report(api, groupBy=group_by).body
    assert [(row["costUsd"], row["cost"]) for row in body["rows"]] == [(100, 90), (11, Decimal("8.9"))]
    assert (body["currency"], body["totals"]["costUsd"], body["totals"]["cost"]) == ("EUR", 111, Decimal("98.9"))
    limited = report(api, groupBy=group_by, limit=1).body
    assert (limited["rest"]["cost"], limited["totals"]["cost"]) == (Decimal("8.9"), Decimal("98.9"))


def test_a_report_has_a_cost_only_if_a_currency_is_asked_for(api):
    assert "cost" not in api.get("/api/reports/spend", **AUTUMN).body["totals"]
    assert report(api, currency="usd").body["totals"]["cost"] == 111
    assert report(api, model="none").body["totals"]["cost"] == 0


def test_pruned_months_are_converted_too(api):
    command("prune", "--before", "2026-11-02", "--apply")
    assert report(api).body["totals"]["cost"] == Decimal("98.9")


@pytest.mark.parametrize("group_by", ["day", "hour"])
def test_a_rates_month_begins_at_the_zones_midnight(api, group_by):
    spend_at("2026-10-31T23:30:00Z", 1000)
    set_zone(BERLIN)
    assert report(api, groupBy=group_by).body["totals"]["cost"] == Decimal("998.9")


def test_a_month_with_spend_and_no_rate_is_named_and_no_figure_is_given(api, admin_client):
    assert report(api, **{"from": "2026-08-01"}).status_code == 200
    spend("earlier", "2026-09-30", "1")
    reply = report(api, **{"from": "2026-08-01"})
    assert (reply.status_code, "no exchange rate for EUR in 2026-09" in reply.body["detail"]) == (400, True)
    assert "no exchange rate for GBP in 2026-10" in report(api, currency="GBP").body["detail"]
    page = admin_client.get(reverse("explore"), {"from": "2026-08-01", "to": "2026-11-30", "currency": "EUR"})
    assert ("no exchange rate for EUR in 2026-09" in page.text, "€" in page.text) == (True, False)


def test_explore_its_csv_and_the_command_show_the_same_amounts(api, admin_client):
    query = AUTUMN | {"currency": "EUR", "groupBy": "tenant"}
    page = admin_client.get(reverse("explore"), query).text
    printed = output("report", "--from", AUTUMN["from"], "--to", AUTUMN["to"], "--group-by=tenant", "--currency=EUR")
    for text in (page, printed):
        assert [amount in text for amount in ("€90.00", "€8.90", "€98.90", "$111")] == [True, True, True, False]
    for download in (
        report(api, groupBy="tenant", format="csv"),
        admin_client.get(reverse("explore"), query | {"download": "explore"}),
    ):
        rows = csv.DictReader(io.StringIO(download.text.lstrip("\ufeff")))
        assert [(row["costUsd"], row["cost"], row["currency"]) for row in rows] == [
            ("100", "90", "EUR"),
            ("11", "8.9", "EUR"),
        ]


def reconciled(api):
    return api.get("/api/reports/reconciliation", groupBy="month", **AUTUMN).body


def test_an_invoice_in_euros_is_compared_at_its_months_rate_as_that_now_stands(api):
    saved = api.post("/api/invoices", INVOICE | {"total": Decimal("90.9"), "currency": "EUR"}).body
    assert (saved["total"], saved["currency"], saved["totalUsd"]) == (Decimal("90.9"), "EUR", 101)
    assert (reconciled(api)["totals"]["billedUsd"], reconciled(api)["totals"]["gap"]) == (101, False)
    set_rate(api, "EUR", "2026-11", "1.01")
    assert (reconciled(api)["totals"]["billedUsd"], reconciled(api)["totals"]["gap"]) == (90, True)


def test_an_invoice_with_no_rate_is_kept_and_warned_of_but_not_compared(api):
    saved = api.post("/api/invoices", INVOICE | {"total": 80, "currency": "GBP"}).body
    lacking = "no exchange rate for GBP in 2026-11"
    assert (saved["totalUsd"], lacking in saved["warnings"][0]) == (None, True)
    assert (reconciled(api)["rows"], lacking in reconciled(api)["warnings"][0]) == ([], True)
    set_rate(api, "GBP", "2026-11", "0.8")
    assert api.get("/api/invoices").body["results"][0]["totalUsd"] == 100


@pytest.mark.parametrize("sent", [{"total": 1}, {"totalUsd": 1, "currency": "EUR"}, {"totalUsd": 1, "total": 1}])
def test_an_invoice_whose_currency_is_in_doubt_is_refused(api, sent):
    assert api.post("/api/invoices", INVOICE | sent).status_code == 400


def test_an_admin_types_an_invoice_in_euros_and_then_changes_it_to_dollars(api, admin_client):
    typed = INVOICE | {"total_usd": "90.90", "currency": "eur"}
    assert admin_client.post(reverse("admin:usage_invoice_add"), typed).status_code == 302
    assert "€90.90" in admin_client.get(reverse("admin:usage_invoice_changelist")).text
    [stored] = api.get("/api/invoices").body["results"]
    assert stored["totalUsd"] == 101
    change = reverse("admin:usage_invoice_change", args=[stored["id"]])
    assert 'value="90.9"' in admin_client.get(change).text
    assert admin_client.post(change, typed | {"currency": "USD"}).status_code == 302
    assert api.get("/api/invoices").body["results"] == [INVOICE | {"totalUsd": Decimal("90.9"), "id": stored["id"]}]
