from decimal import Decimal

import pytest
from django.urls import reverse

from tests.budgets.helpers import add_budget
from tests.currencies.helpers import set_rate
from tests.helpers import Api
from usage.formatting import exact_money, in_currency
from usage.models import ExchangeRate

pytestmark = pytest.mark.django_db


def listed(api, **query):
    return [tuple(rate.values()) for rate in api.get("/api/exchange-rates", **query).body["results"]]


def test_a_months_rate_is_replaced_and_its_history_says_who_did_it(api):
    for currency, month, per_usd in (("eur", "2026-10", "0.9"), ("JPY", "2026-11", 150), ("EUR", "2026-10", "0.92")):
        set_rate(api, currency, month, per_usd)
    assert listed(api) == [("JPY", "2026-11", 150), ("EUR", "2026-10", Decimal("0.92"))]
    assert listed(api, currency="jpy") == [("JPY", "2026-11", 150)]
    versions = ExchangeRate.objects.get(currency="EUR").history.values_list("per_usd", "history_change_reason")
    assert [(per_usd, "API key test" in who) for per_usd, who in versions] == [
        (Decimal("0.92"), True),
        (Decimal("0.9"), True),
    ]


@pytest.mark.parametrize(
    ("field", "value", "cause"),
    [
        ("currency", "USD", "ledger's own"),
        ("currency", "EURO", "currency's code"),
        ("currency", None, "required"),
        ("month", "2026-13", "month"),
        ("perUsd", 0, "above 0"),
        ("perUsd", -1, "negative"),
        ("perUsd", "0,92", "number"),
    ],
)
def test_a_rate_that_cannot_be_right_is_refused_by_its_field(api, field, value, cause):
    reply = api.post("/api/exchange-rates", {"currency": "EUR", "month": "2026-11", "perUsd": 1, field: value})
    assert (reply.status_code, reply.body["field"], listed(api)) == (400, field, [])
    assert cause in reply.body["detail"]


def test_a_rate_that_looks_to_be_the_wrong_way_round_is_warned_of(api):
    set_rate(api, "EUR", "2026-09", "0.9")
    assert "warnings" not in set_rate(api, "EUR", "2026-10", "0.92")
    assert "how many EUR one US dollar buys" in set_rate(api, "EUR", "2026-11", "1.09")["warnings"][0]


@pytest.mark.parametrize(("scopes", "tenant"), [("read", None), ("ingest", None), ("admin", "acme")])
def test_only_a_key_that_administers_the_installation_sets_a_rate(scopes, tenant):
    reply = Api(scopes, tenant).post("/api/exchange-rates", {"currency": "EUR", "month": "2026-11", "perUsd": 1})
    assert reply.status_code == 403


def test_an_admin_types_a_rate_and_cannot_delete_the_last_one_that_a_budget_needs(api, admin_client):
    add, typed = reverse("admin:usage_exchangerate_add"), {"currency": "eur", "month": "2026-10", "per_usd": "0.92"}
    assert admin_client.post(add, typed).status_code == 302
    assert "already has a rate for this month" in admin_client.post(add, typed).text
    assert "€0.92" in admin_client.get(reverse("admin:usage_exchangerate_changelist")).text

    add_budget(api, unit="eur", hardLimit=5)
    delete = reverse("admin:usage_exchangerate_delete", args=[ExchangeRate.objects.get().pk])
    assert "daily EUR budget" in admin_client.post(delete, {"post": "yes"}).text
    set_rate(api, "EUR", "2026-11", "0.9")
    assert admin_client.post(delete, {"post": "yes"}).status_code == 302
    assert listed(api) == [("EUR", "2026-11", Decimal("0.9"))]


@pytest.mark.parametrize(
    ("amount", "currency", "exactly", "readably"),
    [
        ("1234.505", "EUR", "€1,234.505", "€1,234.51"),
        ("-1250.5", "JPY", "-¥1,250.5", "-¥1,251"),
        ("0.042", "JPY", "¥0.042", "¥0.042"),
        ("1.25", "KWD", "KWD 1.250", "KWD 1.250"),
        ("3", "CAD", "CA$3.00", "CA$3.00"),
    ],
)
def test_an_amount_has_its_currencys_sign_and_digits(amount, currency, exactly, readably):
    assert (exact_money(Decimal(amount), currency), in_currency(Decimal(amount), currency)) == (exactly, readably)
