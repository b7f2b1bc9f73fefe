"""Which price a call pays."""

from decimal import Decimal

import pytest

from tests.helpers import add_price, call, store
from usage import values
from usage.models import Call, LLMModel, Price
from usage.prices.store import current_book


def rates(when="2026-11-02", provider="acme-ai", model="m", **choice):
    found = current_book().rates(provider, model, values.moment(when), **choice)
    return found and found.rates


def test_the_tenants_list_comes_before_the_admins_and_that_before_the_catalogues(catalogue):
    add_price("gpt-4o", "openai", start="2026-03-01", input="2")
    add_price("gpt-4o", "openai", start="2026-02-01", tenant="acme", input="1")
    add_price("gpt-4o", "openai", start="2026-04-01", input="1.5")

    def paid(when, tenant):
        return rates(when, "openai", "gpt-4o-2024-08-06", tenant=tenant)["input"]

    months = ["2026-01-15", "2026-02-15", "2026-03-15", "2026-04-15"]
    assert [paid(month, "globex") for month in months] == [2.5, 2.5, 2, 1.5]
    assert [paid(month, "acme") for month in months] == [2.5, 1, 1, 1]


def test_lists_do_not_mix(catalogue):
    add_price("gpt-4o", "openai", input="2")
    found = rates("2026-12-01", "openai", "gpt-4o", service_tier="batch")
    assert found == {"input": 2, "cacheRead": 2, "cacheWrite": 2, "cacheWrite1h": 2}


def test_a_variant_without_a_standard_row_does_not_hide_the_next_list(db):
    add_price(input="3")
    add_price(tenant="acme", tier="batch", input="1")
    assert rates(tenant="acme", service_tier="batch")["input"] == 3


@pytest.mark.parametrize(("size", "expected"), [(100, (1, 10)), (101, (2, 20)), (200, (2, 20)), (201, (3, 10))])
def test_the_highest_threshold_exceeded_replaces_the_rates_that_it_sets(db, size, expected):
    add_price(input="1", output="10")
    add_price(above=100, input="2", output="20")
    add_price(above=200, input="3")
    found = rates(input_tokens=size)
    assert (found["input"], found["output"]) == expected


def test_a_deal_with_the_maker_is_not_a_deal_with_a_reseller(catalogue):
    add_price("gpt-4o", "openai", input="1")
    assert rates(provider="azure", model="gpt-4o")["input"] == Decimal("2.5")


def test_the_book_is_read_again_only_after_a_change(db, django_assert_num_queries):
    add_price(input="3")
    current_book()
    with django_assert_num_queries(1):
        assert rates()["input"] == 3
    Price.objects.update(input=4)
    assert rates()["input"] == 4
    LLMModel.objects.update(aliases=["n"])
    assert rates(model="n")["input"] == 4


def test_an_edit_prices_the_next_batch_and_changes_no_stored_cost(db):
    price = add_price(input="3")
    store(call("a", 1_000_000, 0))
    price.input = 5
    price.save()
    store(call("a", 1_000_000, 0), call("b", 1_000_000, 0))
    assert dict(Call.objects.values_list("external_id", "cost_usd")) == {"a": 3, "b": 5}
