import csv
from decimal import Decimal

import pytest
from django.core.management import CommandError
from django.urls import reverse

from tests.backfill.helpers import command, output
from tests.billing.spending import add_dollar_price, adjustments, close, set_markup, spend, statement
from tests.currencies.helpers import set_currency, set_rate
from tests.helpers import Api, assert_ledger_agrees
from usage.errors import BadInput
from usage.models import ExchangeRate, FixedCharge
from usage.period import today

ROUTE = "/api/fixed-charges"
SEATS = {"name": "Seats", "provider": "acme-ai", "amount": 100, "fromMonth": "2026-10", "toMonth": "2026-10"}


@pytest.fixture(autouse=True)
def price(db):
    add_dollar_price()


def enter(api, **terms):
    reply = api.post(ROUTE, SEATS | terms)
    assert reply.status_code == 201, reply.body
    return reply.body


def shares(api, month="2026-10", field="costUsd"):
    statements = api.get("/api/statements", month=month).body["results"]
    return {each["tenant"]: line[field] for each in statements for line in each["lines"] if line["name"]}


def focus(api, **query):
    return list(csv.DictReader(api.get("/api/reports/focus", **query).text.splitlines()))


def test_a_tenants_charge_is_a_line_of_its_own_in_each_of_its_months(api):
    spend("a", "2026-10-05", 2)
    set_markup(10)
    enter(api, tenant="acme", toMonth="2026-11")
    reply = api.get("/api/workspaces/acme/statements/2026-10").body
    amounts = {"costUsd": 100, "chargeUsd": 110, "charge": 110}
    assert reply["lines"][1] == {
        "name": "Seats",
        "provider": "acme-ai",
        "model": None,
        "calls": 0,
        "unpricedCalls": 0,
        **amounts,
    }
    assert (reply["costUsd"], reply["totalUsd"]) == (102, Decimal("112.20"))
    assert [statement(month).cost_usd for month in ("2026-09", "2026-11", "2026-12")] == [0, 100, 0]


@pytest.mark.parametrize(("amount", "parts"), [(100, ["33.33", "33.33", "33.34"]), (-1, ["-0.34", "-0.33", "-0.33"])])
def test_a_split_is_in_cents_that_add_up(api, amount, parts):
    for slug in "abc":
        spend(slug, "2026-10-05", 1, tenant=slug)
    enter(api, amount=amount)
    assert sorted(shares(api).values()) == sorted(shares(api, field="chargeUsd").values()) == list(map(Decimal, parts))


def test_calls_that_a_subscription_covers_cost_nothing_and_still_split_it(api):
    api.post("/api/discounts", {"provider": "acme-ai", "tenant": "acme", "percent": 100})
    add_dollar_price("m", "other")
    spend("a", "2026-10-05", 3)
    spend("b", "2026-10-05", 1, tenant="globex")
    spend("c", "2026-10-05", 50, tenant="globex", provider="other")
    spend("d", "2026-11-05", 50, tenant="globex")
    enter(api)
    assert (shares(api), statement("2026-10").cost_usd) == ({"acme": 75, "globex": 25}, 75)
    command("prune", "--before", "2026-11-01", "--apply")
    assert shares(api) == {"acme": 75, "globex": 25}
    assert_ledger_agrees()


def test_a_late_call_that_moves_a_split_is_an_adjustment_for_each_tenant(api):
    spend("a", "2026-10-05", 1)
    spend("b", "2026-10-05", 1, tenant="globex")
    enter(api)
    close("2026-10"), close("2026-10", "globex")
    spend("late", "2026-10-30", 2, tenant="globex")
    assert shares(api) == {"acme": 50, "globex": 50}
    assert (adjustments("2026-11"), adjustments("2026-11", "globex")) == (
        [("2026-10", -25, -25)],
        [("2026-10", 27, 27)],
    )


def test_a_month_with_no_usage_says_so_until_there_is_some(api):
    spend("a", "2026-09-05", 1)
    enter(api)
    for month in ("2026-10", "2026-12"):
        [warning] = api.get("/api/statements", month=month).body["warnings"]
        assert "'Seats' is on no statement for 2026-10: there is no usage of acme-ai" in warning
    assert api.get("/api/workspaces/acme/statements/2026-10").body["warnings"] == [warning]
    assert Api("read", "acme").get("/api/workspaces/acme/statements/2026-10").body["warnings"] == []
    assert [(row["BilledCost"], row["SubAccountId"]) for row in focus(api, period="2026-10")] == [("100.0", "")]

    close("2026-10")
    spend("late", "2026-10-05", 1)
    assert adjustments("2026-11") == [("2026-10", 101, 101)]
    assert api.get("/api/statements", month="2026-11").body.get("warnings", []) == []


def test_a_charge_in_euros_reaches_tenants_who_pay_in_euros_to_the_cent(api):
    set_rate(api, "EUR", "2026-10", "0.93")
    for slug in "abc":
        spend(slug, "2026-10-05", "0.93", tenant=slug)
        set_currency(api, "EUR", slug)
    enter(api, currency="EUR")
    assert sum(shares(api, field="charge").values()) == 100
    assert sum(shares(api).values()) == Decimal("107.526881720430")


def test_a_charge_with_no_exchange_rate_is_named_and_stops_the_closing(api):
    warnings = enter(api, currency="EUR", tenant="acme")["warnings"]
    assert "There is no exchange rate for EUR in 2026-10" in warnings[0]
    [listed] = api.get("/api/statements", month="2026-10").body["results"]
    assert listed["warnings"] == ["There is no exchange rate for EUR in 2026-10. The fixed charges in it are left out."]
    assert api.get("/api/reports/focus", period="2026-10").status_code == 400
    with pytest.raises(CommandError, match="no exchange rate for EUR"):
        output("statement", "--month", "2026-10", "--close")

    set_rate(api, "EUR", "2026-10", "0.8")
    assert close("2026-10").total_usd == 125
    ExchangeRate.objects.all().delete()
    with pytest.raises(BadInput, match="no exchange rate for EUR in 2026-10"):
        close("2026-11")


def test_changing_or_deleting_a_charge_adjusts_its_closed_months(api):
    address = f"{ROUTE}/{enter(api, tenant='acme', toMonth=None)['id']}"
    close("2026-10")
    changed = api.send("PATCH", address, {"amount": 80, "toMonth": "2026-10"}).body
    assert (changed["name"], changed["tenant"], changed["toMonth"]) == ("Seats", "acme", "2026-10")
    assert "Some of its months are closed" in changed["warnings"][-1]
    assert adjustments("2026-11") == [("2026-10", -20, -20)]
    assert [api.send("DELETE", address).status_code for _ in range(2)] == [204, 404]
    assert (statement("2026-10").total_usd, statement("2026-11").total_usd) == (100, -100)
    assert [version.history_type for version in FixedCharge.history.all()] == ["-", "~", "+"]


def test_sending_a_charge_twice_stores_it_once_and_a_namesake_is_warned_of(api):
    spend("a", "2026-10-05", 1)
    assert (
        enter(api)
        == enter(api)
        == SEATS | {"id": FixedCharge.objects.get().pk, "currency": "USD", "tenant": None, "warnings": []}
    )
    assert enter(api, amount=5)["warnings"] == [
        "Another charge of this name has some of the same months. Both are charged."
    ]
    assert [line.cost_usd for line in close("2026-10").lines] == [1, 100, 5]


@pytest.mark.parametrize(
    ("sent", "error"),
    [
        ({"name": " "}, "name: is required"),
        ({"amount": "lots"}, "amount: must be a number"),
        ({"currency": "euro"}, "currency: must be a currency's code"),
        ({"fromMonth": "2026-10-01"}, "fromMonth: must be a month"),
        ({"toMonth": "2026-09"}, "toMonth: 2026-09 is before fromMonth"),
        ({"month": "2026-10"}, "month: is not a field here"),
    ],
)
def test_a_bad_charge_is_refused_with_its_field(api, sent, error):
    reply = api.post(ROUTE, SEATS | sent)
    assert (reply.status_code, error in reply.text, FixedCharge.objects.exists()) == (400, True, False)


def test_a_bound_key_reads_its_own_charges_and_changes_none(api):
    own = enter(api, tenant="acme")["id"]
    enter(api, tenant="globex"), enter(api)
    bound = Api("admin", "acme")
    assert [each["id"] for each in bound.get(ROUTE).body["results"]] == [own]
    assert len(Api("read").get(ROUTE).body["results"]) == 3
    for refused in (bound, Api("read")):
        assert refused.post(ROUTE, SEATS).status_code == refused.send("DELETE", f"{ROUTE}/{own}").status_code == 403


def test_a_charge_is_no_call(api):
    spend("a", today(), 1)
    api.post("/api/budgets", {"tenant": "acme", "period": "month", "hardLimit": 50})
    routes = ("/api/reports/spend", "/api/workspaces/acme/token-usage/anomalies", "/api/alerts")
    before = [api.get(route).body for route in routes]
    enter(api, tenant="acme", toMonth=None)
    assert [api.get(route).body for route in routes] == before
    assert api.get("/api/budgets").body["results"][0]["used"] == 1


def test_the_export_has_each_share_once_and_a_credit_as_a_number(api):
    spend("a", "2026-10-05", 1)
    enter(api, name="=Seats"), enter(api, name="Goodwill", amount=Decimal("-7.5"), tenant="acme")
    columns = ("ChargeCategory", "ChargeDescription", "BilledCost", "SubAccountId", "ChargePeriodEnd")
    assert [[row[column] for column in columns] for row in focus(api, period="2026-10")][1:] == [
        ["Purchase", "'=Seats", "100.0", "acme", "2026-11-01T00:00:00Z"],
        ["Credit", "Goodwill", "-7.5", "acme", "2026-11-01T00:00:00Z"],
    ]
    assert len(focus(api, **{"from": "2026-10-02", "to": "2026-11-30"})) == 1


def test_a_merged_tenants_charges_move_and_are_not_charged_again(api):
    for slug in ("acme", "globex"):
        spend(slug, "2026-10-05", 1, tenant=slug)
        enter(api, tenant=slug)
    enter(api, name="Capacity", amount=10)
    close("2026-10"), close("2026-10", "globex")
    command("merge_tenants", "globex", "acme", "--apply")
    assert [each["tenant"] for each in api.get(ROUTE).body["results"]] == ["acme", "acme", None]
    assert adjustments("2026-11") == []


def test_every_form_of_a_statement_names_the_charge(api, admin_client, client):
    spend("a", today(), 1)
    enter(api, name="<b>Seats", tenant="acme", toMonth=None)
    month = f"{today():%Y-%m}"
    for view in ({}, {"view": "customer"}):
        rows = api.get(f"/api/workspaces/acme/statements/{month}", format="csv", **view).text.splitlines()
        assert [(row["name"], row["chargeUsd"]) for row in csv.DictReader(rows)] == [("", "1"), ("<b>Seats", "100")]
        page = admin_client.get(reverse("statement"), {"tenant": "acme", "month": month, **view}).text
        assert ("&lt;b&gt;Seats" in page, "Unknown" in page, "No price yet" in page) == (True, False, False)
    assert "<b>Seats" in output("statement", "--tenant", "acme", "--month", month)
    page = client.get(reverse("customer", args=[Api("charges", "acme").secret])).text
    assert (page.count("&lt;b&gt;Seats"), "October 2026" in page) == (2, True)


def test_the_admin_adds_a_charge_once_and_changes_it(admin_client):
    form = {"name": "Seats", "provider": "acme-ai", "amount": "-12.5", "currency": "usd", "from_month": "2026-10"}
    add = reverse("admin:usage_fixedcharge_add")
    assert "cannot be before its first" in admin_client.post(add, form | {"to_month": "2026-09"}).text
    assert "nothing to split by" in admin_client.post(add, form, follow=True).text
    assert "entered already" in admin_client.post(add, form).text
    change = reverse("admin:usage_fixedcharge_change", args=[FixedCharge.objects.get().pk])
    assert 'value="2026-10"' in admin_client.get(change).text
    assert "2026-10 to 2026-12" in admin_client.post(change, form | {"to_month": "2026-12"}, follow=True).text


def test_late_unpriced_calls_in_a_closed_month_are_warned_of_on_the_next_open_statement(api):
    spend("known", "2026-10-05", 1, model="new")
    close("2026-10")
    assert statement("2026-11").warnings == []
    spend("late", "2026-10-06", 1, model="new")
    [listed] = api.get("/api/statements", month="2026-11").body["results"]
    assert listed["warnings"][0].startswith("Unpriced calls in 2026-10, which changed after it was closed: 2.")
    add_dollar_price("new")
    command("reprice", "--apply")
    assert (statement("2026-11").warnings, adjustments("2026-11")) == ([], [("2026-10", 2, 2)])
