from decimal import Decimal

import pytest

from tests.helpers import add_price, assert_ledger_agrees, call, store
from usage import values
from usage.models import Call, Discount, Tenant

pytestmark = pytest.mark.django_db


@pytest.fixture(autouse=True)
def price(db):
    """A call of 1,000 tokens in and 100 out lists at $2."""
    return add_price(input="1000", output="10000")


def add_discount(percent, tenant=None, start=None, end=None, **fields):
    return Discount.objects.create(
        percent=Decimal(percent),
        tenant=tenant and Tenant.objects.get_or_create(slug=tenant)[0],
        effective_from=start and values.moment(start),
        effective_to=end and values.moment(end),
        **fields,
    )


def costs():
    return {row.external_id: (row.cost_usd, row.list_cost_usd) for row in Call.objects.all()}


def test_only_the_narrowest_discount_applies():
    add_price("other", input="1000", output="10000")
    add_price("m", "rival", input="1000", output="10000")
    add_price("other", "rival", input="1000", output="10000")
    add_discount("10", provider="acme-ai")
    add_discount("25", model="M")
    add_discount("-5", tenant="globex")
    add_discount("0", tenant="initech")
    store(
        call("provider", model="other"),
        call("model", model="m-2026-01-05"),
        call("model elsewhere", provider="rival"),
        call("tenant", tenant="globex"),
        call("exempt", tenant="initech"),
        call("none", provider="rival", model="other"),
    )
    assert costs() == {
        "provider": (Decimal("1.8"), 2),
        "model": (Decimal("1.5"), 2),
        "model elsewhere": (Decimal("1.5"), 2),
        "tenant": (Decimal("2.1"), 2),
        "exempt": (2, None),
        "none": (2, None),
    }
    assert_ledger_agrees()


def test_after_a_discount_ends_the_earlier_one_applies_again():
    add_discount("10")
    add_discount("50", start="2026-11-01", end="2026-11-10")
    times = ["2026-10-31T23:59:59Z", "2026-11-01T00:00:00Z", "2026-11-09T23:59:59Z", "2026-11-10T00:00:00Z"]
    store(*(call(time, calledAt=time) for time in times))
    assert [costs()[time][0] for time in times] == [Decimal("1.8"), 1, 1, Decimal("1.8")]


def test_a_discount_leaves_a_stated_charge_and_a_sources_estimate_alone():
    add_discount("50")
    charged = {"model": "m", "usage": {"prompt_tokens": 1000, "completion_tokens": 100, "cost": 3}}
    store(call("charged", response=charged), call("estimated", model="unknown", reportedCostUsd=4))
    assert costs() == {"charged": (3, None), "estimated": (4, None)}
