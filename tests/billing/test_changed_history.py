"""Closed months through deletions, merges and pruning."""

from decimal import Decimal

import pytest

from tests.backfill.helpers import output
from tests.billing.spending import add_dollar_price, adjustments, close, set_markup, spend, statement
from tests.helpers import Api
from usage.models import Call, Discount

pytestmark = pytest.mark.django_db

OLD_OCTOBER = "/api/workspaces/old/statements/2026-10"


@pytest.fixture(autouse=True)
def october(db):
    """acme spent $10 at a markup of 10%, and old $4 at 50%."""
    add_dollar_price()
    set_markup(10)
    set_markup(50, "old")
    spend("a", "2026-10-01", "10")
    spend("b", "2026-10-02", "4", tenant="old")


def merge(into="acme"):
    output("merge_tenants", "old", into, "--apply")


def test_a_deletion_is_credited_once():
    closed = close("2026-10")
    set_markup(99)
    output("delete_calls", "--tenant", "acme", "--apply")
    assert (statement("2026-10"), adjustments("2026-11")) == (closed, [("2026-10", -10, -11)])
    close("2026-11")
    assert adjustments("2026-12") == []


def test_calls_that_a_merge_brings_into_a_closed_month_are_charged_once_at_its_markup():
    closed = close("2026-10")
    merge()
    assert (statement("2026-10"), adjustments("2026-11")) == (closed, [("2026-10", 4, Decimal("4.4"))])
    close("2026-11")
    assert adjustments("2026-12") == []


def test_a_month_that_both_closed_is_not_charged_again_and_a_call_that_both_held_is_credited(api):
    for tenant in ("acme", "old"):
        spend("held by both", "2026-10-03", "2", tenant=tenant)
        close("2026-10", tenant)
    closed = api.get(OLD_OCTOBER).body
    merge()
    assert adjustments("2026-11") == [("2026-10", -2, Decimal("-2.2"))]
    assert api.get(OLD_OCTOBER).body == closed
    assert Api("read", "globex").get(OLD_OCTOBER).status_code == 404


def test_what_only_the_merged_tenant_had_closed_is_credited_beside_its_calls():
    close("2026-10", "old")
    merge()
    assert adjustments("2026-10") == [("2026-10", -4, -6)]
    assert (close("2026-10").cost_usd, statement("2026-10").total_usd) == (10, Decimal("9.4"))
    assert adjustments("2026-11") == []


def test_a_renamed_tenant_keeps_its_closed_statements():
    close("2026-10", "old")
    merge("new")
    october = statement("2026-10", "new")
    assert (october.status, october.total_usd, adjustments("2026-11", "new")) == ("closed", 6, [])


def test_pruning_changes_no_statement_and_no_focus_row_and_a_merge_still_counts_once(api):
    Discount.objects.create(percent=50)
    spend("discounted", "2026-09-01", "2")
    close("2026-10")

    def figures():
        focus = api.get("/api/reports/focus", **{"from": "2026-09-01", "to": "2026-11-30"}).text
        return focus, [statement(month) for month in ("2026-09", "2026-10", "2026-11")]

    before = figures()
    output("prune", "--before", "2026-11-01", "--apply")
    assert (Call.objects.count(), figures()) == (0, before)
    merge()
    assert adjustments("2026-11") == [("2026-10", 4, Decimal("4.4"))]
