import csv
import io
from decimal import Decimal

import pytest
from django.core.management import CommandError

from tests.backfill.helpers import command, correct, output
from tests.billing.spending import add_dollar_price, adjustments, close, set_markup, spend, statement
from tests.helpers import Api, assert_ledger_agrees, call, store
from usage.models import ClosedStatement, Discount, Tenant
from usage.period import today

pytestmark = pytest.mark.django_db

OCTOBER = "/api/workspaces/acme/statements/2026-10"


@pytest.fixture(autouse=True)
def price(db):
    return add_dollar_price()


def test_a_statement_has_the_months_cost_and_charge_by_model(api):
    add_dollar_price("n")
    spend("a", "2026-10-01", "10.004")
    spend("b", "2026-10-31", "5", model="n")
    spend("unpriced", "2026-10-05", "1", model="new")
    spend("other tenant", "2026-10-05", "100", tenant="globex")
    store(call("next month", calledAt="2026-11-01T00:00:00Z"))
    assert api.send("PATCH", "/api/tenants/acme", {"markupPercent": Decimal("12.5")}).status_code == 200

    reply = api.get(OCTOBER).body
    assert [(line["model"], line["calls"], line["costUsd"], line["chargeUsd"]) for line in reply["lines"]] == [
        ("m", 1, Decimal("10.004"), Decimal("11.25")),
        ("n", 1, 5, Decimal("5.63")),
        ("new", 1, 0, 0),
    ]
    assert (reply["status"], reply["costUsd"], reply["totalUsd"]) == ("open", Decimal("15.004"), Decimal("16.88"))
    assert (reply["unpricedCalls"], reply["markupPercent"]) == (1, Decimal("12.5"))
    assert "Unpriced calls" in reply["warnings"][0]


def test_lines_of_under_half_a_cent_still_add_up_to_the_total():
    for model in "abcde":
        add_dollar_price(model)
        spend(model, "2026-10-01", "0.004", model=model)
    october = statement("2026-10")
    assert october.total_usd == Decimal("0.02")
    assert [line.charge_usd * 100 for line in october.lines] == [1, 1, 0, 0, 0]


def test_a_late_call_and_a_repricing_are_charged_once_at_the_closed_months_markup(api):
    set_markup(20)
    spend("a", "2026-10-01", "10")
    closed = api.post(f"{OCTOBER}/close").body
    assert (closed["status"], closed["totalUsd"], closed["closedBy"]) == ("closed", 12, "API key test")

    api.send("PATCH", "/api/tenants/acme", {"markupPercent": 50, "name": "Acme"})
    spend("late", "2026-10-02", "5")
    spend("b", "2026-11-01", "2")
    assert (adjustments("2026-11"), adjustments("2026-12")) == ([("2026-10", 5, 6)], [])
    assert (close("2026-11").cost_usd, statement("2026-11").total_usd, adjustments("2026-12")) == (7, 9, [])

    correct(input=Decimal("0.5"))
    command("reprice", "--apply")
    assert adjustments("2026-12") == [("2026-10", Decimal("-7.5"), -9), ("2026-11", -1, Decimal("-1.5"))]
    assert api.get(OCTOBER).body == api.post(f"{OCTOBER}/close").body == closed


def test_an_adjustment_goes_to_the_first_open_month_after_its_own():
    spend("a", "2026-08-01", "1")
    close("2026-08")
    close("2026-10")
    spend("late august", "2026-08-02", "2")
    spend("late october", "2026-10-02", "4")
    assert [adjustments(f"2026-{month:02}") for month in (7, 9, 11)] == [[], [("2026-08", 2, 2)], [("2026-10", 4, 4)]]


def test_charges_that_land_on_a_month_that_was_passed_over_are_warned_of_until_it_is_closed(api, admin_client):
    spend("before any closing", "2026-06-01", "1")
    spend("a", "2026-08-01", "1")
    spend("b", "2026-10-01", "1")
    for month in ("2026-08", "2026-09", "2026-10"):
        output("statement", "--month", month, "--close")
    assert command("statement", "--month", "2026-11")["warnings"] == statement("2026-11").warnings == []

    spend("late", "2026-08-02", "2")
    spend("late, and its first", "2026-10-02", "2", tenant="globex")
    september, october = command("statement", "--month", "2026-11")["warnings"]
    assert september.startswith("2026-09 is still open for 'acme',")
    assert october.startswith("2026-10 is still open for 'globex',")
    assert "2026-10 is still open" in admin_client.get("/admin/statements/?month=2026-11").text
    assert api.get("/api/workspaces/acme/statements/2026-11").body["warnings"] == [september]
    assert statement("2026-10").warnings == []
    assert (close("2026-09").total_usd, statement("2026-11").warnings) == (2, [])


@pytest.mark.parametrize("month", [f"{today():%Y-%m}", "2099-01", "2026-13", "november"])
def test_only_a_month_that_has_ended_closes(api, month):
    set_markup(0)
    response = api.post(f"/api/workspaces/acme/statements/{month}/close")
    assert (response.status_code, response.body["field"], ClosedStatement.objects.count()) == (400, "month", 0)


@pytest.mark.parametrize(
    "sent", [{"markupPercent": "much"}, {"markupPercent": -101}, {"markupPercent": None}, {"markup": 5}, {"slug": "b"}]
)
def test_a_bad_change_to_a_tenant_is_refused_by_field(api, sent):
    set_markup(5)
    response = api.send("PATCH", "/api/tenants/acme", sent)
    assert (response.status_code, response.body["field"]) == (400, *sent)
    assert api.get("/api/tenants").body["results"] == [{"slug": "acme", "name": "", "markupPercent": 5}]


def test_a_tenants_key_reads_its_own_statement_and_changes_nothing():
    spend("a", "2026-10-01", "1")
    spend("b", "2026-10-01", "2", tenant="globex")
    own = Api("read", "acme")
    assert own.get(OCTOBER).body["totalUsd"] == 1
    assert [tenant["slug"] for tenant in own.get("/api/tenants").body["results"]] == ["acme"]
    assert own.get("/api/workspaces/globex/statements/2026-10").status_code == 404
    assert own.post(f"{OCTOBER}/close").status_code == 403
    assert own.send("PATCH", "/api/tenants/acme", {"markupPercent": -100}).status_code == 403
    assert [row["SubAccountId"] for row in focus(own, period="2026-10")] == ["acme"]


def test_the_csv_adds_up_to_the_total_and_keeps_names_as_text(api):
    spend("a", "2026-09-01", "3")
    close("2026-09")
    spend("a", "2026-09-01", "1")
    spend("b", "2026-10-01", "1", model="=cmd()", reportedCostUsd=5)
    text = api.get(OCTOBER, format="csv").text
    assert text.splitlines()[1:] == [
        "acme,2026-10,open,line,2026-10,acme-ai,'=cmd(),1,0,5,0,5",
        "acme,2026-10,open,adjustment,2026-09,,,,,-2,0,-2",
    ]
    assert output("statement", "--month", "2026-10", "--csv") == text


def test_the_command_prints_statements_and_closes_none_while_calls_are_unpriced(api):
    set_markup(10)
    spend("a", "2026-10-01", "10")
    spend("b", "2026-10-01", "1", tenant="globex", model="new")
    october = ("statement", "--month", "2026-10")
    assert command(*october, "--tenant", "acme") == api.get(OCTOBER).body
    assert output(*october, "--tenant", "acme").splitlines()[-1].split() == ["Total", "$10.00", "$11.00"]
    with pytest.raises(CommandError, match="Nothing was closed, since 'globex' has unpriced calls"):
        output(*october, "--close")
    assert not ClosedStatement.objects.exists()
    assert output(*october, "--close", "--allow-unpriced").count("closed") == 2


def focus(api, **query):
    return list(csv.DictReader(io.StringIO(api.get("/api/reports/focus", **query).text)))


def test_focus_bills_the_ledgers_cost_and_lists_the_cost_before_discounts(api):
    set_markup(50)
    Discount.objects.create(percent=25, tenant=Tenant.objects.get())
    spend("a", "2026-10-31", "4", skillId="search")
    spend("b", "2026-11-01", "0.000001", tenant="globex")
    spend("c", "2026-11-01", "1", tenant="globex", model="new")
    rows = focus(api, **{"from": "2026-10-31", "to": "2026-11-01"})
    assert [(row["BilledCost"], row["ListCost"], row["x_UnpricedCalls"]) for row in rows] == [
        ("3.0", "4.0", "0"),
        ("0.000001", "0.000001", "0"),
        ("0.0", "0.0", "1"),
    ]
    first = rows[0]
    assert (first["BillingPeriodStart"], first["BillingPeriodEnd"]) == ("2026-10-01T00:00:00Z", "2026-11-01T00:00:00Z")
    assert (first["ChargePeriodStart"], first["ChargePeriodEnd"]) == ("2026-10-31T00:00:00Z", "2026-11-01T00:00:00Z")
    assert (first["PricingQuantity"], first["Tags"]) == ("4000000.0", '{"skill":"search","tenant":"acme"}')

    Discount.objects.all().delete()
    command("reprice", "--apply")
    assert [(row["BilledCost"], row["ListCost"]) for row in focus(api, period="2026-10")] == [("4.0", "4.0")]
    assert_ledger_agrees()
