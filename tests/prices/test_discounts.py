import io
from decimal import Decimal

import pytest
from django.core.management import call_command

from tests.helpers import Api, add_price, assert_ledger_agrees, call, store
from usage import values
from usage.models import Call, Discount, Price, Tenant
from usage.prices.sheets import timeline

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


def test_a_models_discount_covers_its_dated_and_prefixed_names_the_most_exact_first(catalogue):
    add_discount("10", model="claude-sonnet-4")
    add_discount("20", model="claude-opus-4-1-20250805")
    add_discount("30", model="claude-opus-4-1", provider="anthropic")
    add_discount("40", model="gpt-4o")
    paid = {
        "claude-sonnet-4-20250514": "0.9",
        "claude-sonnet-4-5-20250929": "1",
        "anthropic/claude-opus-4-1-20250805": "0.8",
        "claude-opus-4-1": "0.7",
        "gpt-4o-2024-05-13": "0.6",
        "gpt-4o-mini": "1",
    }
    store(*(call(model, provider="litellm", model=model) for model in paid))
    assert {model: str((cost / (listed or cost)).normalize()) for model, (cost, listed) in costs().items()} == paid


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


def test_a_posted_discount_names_the_stored_calls_and_reaches_them_only_by_repricing(api):
    store(call("a"), call("early", calledAt="2026-10-01T10:00:00Z"), call("b", tenant="globex"))
    hours = {"effectiveFrom": "2026-11-02T09:00:00Z", "effectiveTo": "2026-11-02T11:00:00Z"}
    sent = {"provider": "acme-ai", "model": None, "tenant": "acme", "percent": Decimal("12.5"), **hours}
    reply = api.post("/api/discounts", sent).body
    assert [(row["tenant"], row["firstDay"], row["calls"]) for row in reply["affected"]] == [("acme", "2026-11-02", 1)]
    assert reply["warnings"] == []
    assert api.get("/api/discounts").body["results"] == [sent | {"id": reply["id"]}]
    assert costs()["a"] == (2, None)

    call_command("reprice", "--apply", stdout=io.StringIO())
    assert costs() == {"a": (Decimal("1.75"), 2), "early": (2, None), "b": (2, None)}
    assert api.send("DELETE", f"/api/discounts/{reply['id']}").status_code == 204
    call_command("reprice", "--apply", stdout=io.StringIO())
    assert costs()["a"] == (2, None)
    assert [record.history_change_reason for record in Discount.history.all()] == ["API key test"] * 2
    assert_ledger_agrees()


@pytest.mark.parametrize(
    ("wrong", "field"),
    [
        ({"percent": None}, "percent"),
        ({"percent": "100.1"}, "percent"),
        ({"percent": "--5"}, "percent"),
        ({"percent": "1e-9"}, "percent"),
        ({"percent": True}, "percent"),
        ({"effectiveFrom": "2026-11-02", "effectiveTo": "2026-11-02"}, "effectiveTo"),
        ({"modle": "m"}, "modle"),
    ],
)
def test_a_bad_discount_is_refused_by_field(api, wrong, field):
    response = api.post("/api/discounts", {"percent": 5, **wrong})
    assert (response.status_code, response.body["field"], Discount.objects.count()) == (400, field, 0)


def test_a_fraction_or_a_name_that_no_call_has_gets_a_warning(api):
    store(call("a"))
    fraction, name = api.post("/api/discounts", {"percent": "0.2", "model": "n"}).body["warnings"]
    assert "write 20" in fraction
    assert "Check the names" in name
    [tenant] = api.post("/api/discounts", {"percent": 5, "tenant": "acmee"}).body["warnings"]
    assert "'acmee' has no calls" in tenant


def test_a_passing_discount_that_takes_the_place_of_a_lasting_one_says_so(api):
    api.post("/api/discounts", {"percent": 5})
    assert api.post("/api/discounts", {"percent": 10}).body["warnings"] == []
    [warning] = api.post("/api/discounts", {"percent": 50, "effectiveTo": "2026-11-01"}).body["warnings"]
    assert "It replaced the 10% discount" in warning


def test_a_tenants_key_reads_no_other_tenants_discount():
    for percent, tenant in enumerate([None, "acme", "globex"]):
        add_discount(percent, tenant)
    assert [row["tenant"] for row in Api("read", "acme").get("/api/discounts").body["results"]] == [None, "acme"]


def test_the_admin_offers_the_repricing_and_a_call_shows_its_list_cost(admin_client):
    store(call("before"))
    form = {"percent": "25%", "provider": "ACME-AI", "effective_from": "2026-11-01"}
    assert "Preview the repricing" in admin_client.post("/admin/usage/discount/add/", form, follow=True).text
    assert "already have a discount" in admin_client.post("/admin/usage/discount/add/", form).text
    store(call("after"))
    page = admin_client.get(f"/admin/usage/call/{Call.objects.get(external_id='after').pk}/change/").text
    assert "List cost $2.00, less a discount of $0.50" in page
    assert "with the 25% discount on acme-ai" in page


def test_after_a_price_ends_the_one_before_it_applies_again(api, price):
    rates = {"provider": "acme-ai", "model": "m", "output": 0}
    api.post("/api/prices", rates | {"input": 3000, "effectiveFrom": "2026-10-01", "effectiveTo": "2026-11-01"})
    api.post("/api/prices", rates | {"input": 5000, "tenant": "acme", "effectiveTo": "2026-10-15"})
    days = ["2026-10-14", "2026-10-15", "2026-11-01"]
    store(*(call(day, calledAt=f"{day}T00:00:00Z") for day in days))
    assert [costs()[day][0] for day in days] == [5, 3, 2]
    assert [dated.state for dated in timeline(price.model)] == ["Ended", "In force", "Ended"]


def test_giving_a_price_an_end_changes_it_and_says_what_is_left_unpriced(api):
    store(call("a"))
    sent = {"provider": "acme-ai", "model": "m", "input": 1000, "output": 10000, "effectiveTo": "2026-11-01"}
    reply = api.post("/api/prices", sent).body
    assert (reply["updated"], reply["affected"][0]["calls"]) == (1, 1)
    assert "calls from 2026-11-01 on will be unpriced" in reply["warnings"][0]
    assert api.get("/api/prices").body["results"][0]["effectiveTo"] == "2026-11-01T00:00:00Z"


def test_the_price_form_sets_an_end_and_shows_it_again(admin_client, price):
    page = f"/admin/usage/price/{price.pk}/change/"
    admin_client.post(page, {"input": "1", "effective_to": "2027-01-01"})
    assert Price.objects.get().effective_to == values.moment("2027-01-01")
    assert 'type="date" name="effective_to" value="2027-01-01"' in admin_client.get(page).text
