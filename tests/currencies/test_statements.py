import csv
import io
from decimal import Decimal
from fractions import Fraction
from math import floor

import pytest
from django.core.management import CommandError
from django.db import transaction
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.backfill.helpers import command, output
from tests.billing.spending import add_dollar_price, set_markup, spend
from tests.currencies.helpers import set_currency, set_rate
from tests.helpers import Api

pytestmark = pytest.mark.usefixtures("priced")

STATEMENTS = "/api/workspaces/acme/statements"
DIGITS = {"EUR": 2, "JPY": 0, "KWD": 3}


def read(api, month, **query):
    return api.get(f"{STATEMENTS}/{month}", **query).body


def close(api, month, slug="acme"):
    reply = api.post(f"/api/workspaces/{slug}/statements/{month}/close")
    assert reply.status_code == 200, reply.body
    return reply.body


def adjusted(api, month):
    return [(item["month"], item["perUsd"], item["charge"]) for item in read(api, month)["adjustments"]]


@pytest.fixture
def in_euros(api):
    """October costs $10, which is €10.80 with the markup."""
    set_markup(20)
    spend("a", "2026-10-05", "10")
    set_rate(api, "EUR", "2026-09", "0.9")
    set_currency(api, "eur")


@settings(max_examples=40)
@given(
    st.lists(st.integers(1, 10**8), min_size=1, max_size=5),
    st.sampled_from(list(DIGITS)),
    st.decimals("0.01", "30000", places=6),
    st.decimals(0, 100, places=2),
)
def test_charges_add_up_exactly_in_the_currencys_smallest_unit(api, millionths, currency, rate, markup):
    with transaction.atomic():
        set_markup(markup)
        for number, cost in enumerate(millionths):
            add_dollar_price(f"m{number}")
            spend(f"c{number}", "2026-10-05", Decimal(cost) / 10**6, model=f"m{number}")
        set_rate(api, currency, "2026-10", rate)
        set_currency(api, currency)
        opened, closed = read(api, "2026-10"), close(api, "2026-10")
        transaction.set_rollback(True)

    units = 10 ** DIGITS[currency]
    factor = (1 + Fraction(markup) / 100) * Fraction(rate) * units
    assert closed["total"] * units == floor(Fraction(sum(millionths), 10**6) * factor + Fraction(1, 2))
    assert sum(line["charge"] for line in closed["lines"]) == closed["total"]
    for line in closed["lines"]:
        assert (line["charge"] * units) % 1 == 0
        assert abs(Fraction(line["charge"] * units) - Fraction(line["costUsd"]) * factor) < 1
    assert (opened["lines"], opened["total"]) == (closed["lines"], closed["total"])


def test_the_fields_in_dollars_stay_in_dollars(api, in_euros):
    october = read(api, "2026-10")
    assert (october["currency"], october["perUsd"], october["total"]) == ("EUR", Decimal("0.9"), Decimal("10.8"))
    assert (october["costUsd"], october["totalUsd"], october["lines"][0]["chargeUsd"]) == (10, 12, 12)


def test_a_statement_in_dollars_has_the_same_figures_under_both_names(api):
    spend("a", "2026-10-05", "10.005")
    october = close(api, "2026-10")
    assert (october["currency"], october["perUsd"]) == ("USD", 1)
    assert october["total"] == october["totalUsd"] == october["lines"][0]["charge"] == Decimal("10.01")


def test_closing_freezes_the_rate_and_a_changed_rate_alone_adjusts_nothing(api, in_euros):
    closed = close(api, "2026-10")
    set_rate(api, "EUR", "2026-10", "0.95")
    set_rate(api, "EUR", "2026-11", "1.0")
    assert (read(api, "2026-10"), adjusted(api, "2026-11")) == (closed, [])

    spend("late", "2026-10-06", "5")
    spend("b", "2026-11-06", "1")
    assert adjusted(api, "2026-11") == [("2026-10", Decimal("0.9"), Decimal("5.4"))]
    assert (close(api, "2026-11")["total"], adjusted(api, "2026-12")) == (Decimal("6.6"), [])


def test_after_a_change_of_currency_an_adjustment_takes_its_months_rate_in_the_new_one(api, in_euros):
    closed = close(api, "2026-10")
    set_rate(api, "JPY", "2026-11", "160")
    set_currency(api, "JPY")
    assert (read(api, "2026-10"), adjusted(api, "2026-11")) == (closed, [])

    spend("late", "2026-10-06", "5")
    november = read(api, "2026-11")
    assert (november["total"], november["warnings"]) == (None, ["There is no exchange rate for JPY in 2026-10."])
    set_rate(api, "JPY", "2026-10", "150")
    assert adjusted(api, "2026-11") == [("2026-10", 150, 900)]


@pytest.mark.parametrize(("currency", "credit"), [("EUR", "-8"), ("USD", "-9")])
def test_a_merged_tenants_charge_is_credited_as_it_was_paid_or_else_at_the_months_rate(api, in_euros, currency, credit):
    spend("theirs", "2026-10-05", "10", tenant="globex")
    set_currency(api, currency, "globex")
    set_rate(api, "EUR", "2026-10", "0.8")
    close(api, "2026-10", "globex")
    set_rate(api, "EUR", "2026-10", "0.9")
    command("merge_tenants", "globex", "acme", "--apply")
    october = read(api, "2026-10")
    assert [item["charge"] for item in october["adjustments"]] == [Decimal(credit)]
    assert october["total"] == Decimal("21.6") + Decimal(credit)


def test_with_no_rate_a_statement_names_the_month_has_no_total_and_cannot_be_closed(api, admin_client):
    spend("a", "2026-10-05", "10")
    spend("b", "2026-10-05", "10", tenant="aaa")
    set_rate(api, "EUR", "2026-11", "0.9")
    set_currency(api, "EUR")
    lacking = "There is no exchange rate for EUR in 2026-10."
    for view in ({}, {"view": "customer"}):
        october = read(api, "2026-10", **view)
        assert (october["perUsd"], october["total"], october["lines"][0]["charge"]) == (None, None, None)
        assert (october["totalUsd"], october["warnings"]) == (10, [lacking])

    assert lacking in api.post(f"{STATEMENTS}/2026-10/close").body["detail"]
    with pytest.raises(CommandError, match=lacking):
        output("statement", "--month", "2026-10", "--close")
    assert lacking in admin_client.get("/admin/statements/", {"month": "2026-10"}).text
    statements = api.get("/api/statements", month="2026-10").body["results"]
    assert [(each["tenant"], each["status"], each["total"]) for each in statements] == [
        ("aaa", "open", 10),
        ("acme", "open", None),
    ]


def test_a_currency_with_no_rate_is_warned_of_and_an_unknown_one_is_refused(api):
    set_markup(0)
    assert "no exchange rate for GBP" in set_currency(api, "GBP")["warnings"][0]
    assert api.send("PATCH", "/api/tenants/acme", {"currency": "pounds"}).status_code == 400
    assert api.get("/api/tenants/acme").body["currency"] == "GBP"
    assert set_currency(api, None)["currency"] == "USD"


def test_the_csv_the_command_and_the_pages_show_the_charge_in_the_currency(api, in_euros, admin_client, client):
    for view in ("", "&view=customer"):
        [row] = csv.DictReader(io.StringIO(api.get(f"{STATEMENTS}/2026-10?format=csv{view}").text))
        assert (row["currency"], Decimal(row["perUsd"]), row["charge"]) == ("EUR", Decimal("0.9"), "10.8")
    customer = f"/customer/{Api('charges', 'acme').secret}"
    shown = [
        output("statement", "--month", "2026-10"),
        output("statement", "--month", "2026-10", "--tenant", "acme"),
        output("statement", "--month", "2026-10", "--tenant", "acme", "--view", "customer"),
        admin_client.get("/admin/statements/", {"month": "2026-10"}).text,
        client.get(customer, {"month": "2026-10"}).text,
    ]
    assert ["€10.80" in text for text in shown] == [True] * 5
