from datetime import UTC, datetime
from decimal import Decimal

import pytest
import time_machine
from django.urls import reverse

from tests.billing.spending import spend
from tests.budgets.helpers import add_budget, reserve, statuses
from tests.currencies.helpers import set_rate
from usage.models import Alert, Budget, ExchangeRate

pytestmark = pytest.mark.usefixtures("priced")


@pytest.fixture(autouse=True)
def november(api):
    with time_machine.travel(datetime(2026, 11, 1, 13, tzinfo=UTC), tick=False):
        set_rate(api, "EUR", "2026-10", "0.8")
        set_rate(api, "EUR", "2026-11", "0.9")
        yield


def used_and_held(api, budget):
    body = api.get(budget).body
    return body["used"], body["held"]


def test_a_hard_limit_in_euros_admits_exactly_what_fits_at_the_months_rate(api):
    budget = add_budget(api, unit="eur", period="month", hardLimit=9)
    spend("a", "2026-11-01", "7")
    assert statuses(api, 1, 4) == [201, 201, 201, 402]
    assert used_and_held(api, budget) == (Decimal("6.3"), Decimal("2.7"))
    refusal = reserve(api, 1).body
    assert (refusal["unit"], refusal["hardLimit"], "€0.90" in refusal["detail"]) == ("eur", 9, True)


@pytest.mark.parametrize("owner", [{}, {"tenant": None, "shared": True}, {"userId": "u"}])
@pytest.mark.parametrize("period", ["week", "quarter", "year", "total"])
def test_each_months_spend_counts_at_that_months_rate(api, owner, period):
    budget = add_budget(api, unit="eur", period=period, hardLimit=100, **owner)
    spend("october", "2026-10-31", "10", userId="u")
    spend("november", "2026-11-01", "1", userId="u")
    assert reserve(api, 2, userId="u").status_code == 201
    assert used_and_held(api, budget) == (Decimal("8.9"), Decimal("1.8"))


def test_last_months_rate_holds_until_another_is_typed(api):
    add_budget(api, unit="eur", hardLimit=9)
    with time_machine.travel(datetime(2027, 2, 1, tzinfo=UTC), tick=False):
        assert statuses(api, 5, 3) == [201, 201, 402]


def test_a_soft_limit_alerts_in_its_currency(api, django_capture_on_commit_callbacks):
    set_rate(api, "JPY", "2026-11", "150")
    add_budget(api, unit="jpy", softLimit=1500)
    reached = Alert.objects.filter(kind="budgetSoft")
    for id, dollars, alerts in (("a", "9.99", 0), ("b", "0.01", 1)):
        with django_capture_on_commit_callbacks(execute=True):
            spend(id, "2026-11-01", dollars)
        assert reached.count() == alerts
    assert "¥1,500" in reached.get().message


@pytest.mark.parametrize(("unit", "cause"), [("gbp", "no exchange rate for GBP in 2026-11"), ("xyz", "must be usd")])
def test_a_budget_needs_a_currency_that_has_a_rate(api, unit, cause):
    reply = api.post("/api/budgets", {"tenant": "acme", "unit": unit, "hardLimit": 5})
    assert (reply.status_code, cause in reply.body["detail"]) == (400, True)


def test_spend_from_before_the_first_rate_still_counts_and_the_month_is_named(api):
    budget = add_budget(api, unit="eur", period="year", hardLimit=9)
    spend("september", "2026-09-30", "10")
    admitted = reserve(api, 1)
    assert (admitted.status_code, reserve(api, 1).status_code) == (201, 402)
    for reply in (admitted.body, api.get(budget).body):
        assert "no exchange rate for EUR in 2026-09" in " ".join(reply["warnings"])


def test_a_hard_limit_whose_rates_are_gone_refuses_and_says_why(api, admin_client):
    budget = add_budget(api, unit="eur", hardLimit=1000)
    ExchangeRate.objects.all().delete()
    lacking, refusal = "no exchange rate for EUR in 2026-11", reserve(api, 1)
    assert (refusal.status_code, lacking in refusal.body["detail"], refusal.body["used"]) == (402, True, None)
    assert used_and_held(api, budget) == (None, None)
    assert lacking in admin_client.get(reverse("admin:usage_budget_change", args=[Budget.objects.get().pk])).text
    assert "No exchange rate" in admin_client.get(reverse("admin:usage_budget_changelist")).text


def test_a_top_up_is_in_the_budgets_currency(api):
    budget = add_budget(api, unit="eur", hardLimit=0)
    assert api.post(f"{budget}/top-ups", {"amount": 9}).status_code == 201
    assert statuses(api, 5, 3) == [201, 201, 402]


def test_the_admin_offers_each_currency_that_has_a_rate(admin_client):
    add = reverse("admin:usage_budget_add")
    assert '<option value="eur">EUR</option>' in admin_client.get(add).text
    typed = {"period": "month", "hard_limit": "50"}
    assert "no exchange rate for GBP" in admin_client.post(add, typed | {"unit": "gbp"}).text
    assert admin_client.post(add, typed | {"unit": "eur"}).status_code == 302
    assert "€50.00" in admin_client.get(reverse("admin:usage_budget_changelist")).text
