from decimal import Decimal

import pytest

from tests.helpers import Api, add_price, call, store
from usage.models import Call, LLMModel, Price

PRICES = "/api/prices"
PRICE = {"provider": "acme-ai", "model": "m", "input": 3, "output": "15"}


def counts(response):
    return [response.body[name] for name in ("accepted", "updated", "duplicates")]


def test_a_posted_price_is_read_back_exactly_and_prices_calls(api):
    sent = PRICE | {"effectiveFrom": "2026-11-01", "tenant": "acme", "cacheRead": Decimal("0.000000001"), "page": 2}
    assert counts(api.post(PRICES, sent)) == [1, 0, 0]
    [row] = api.get(PRICES).body["results"]
    assert {name: value for name, value in row.items() if value is not None} == sent | {
        "id": Price.objects.get().pk,
        "source": "own",
        "effectiveFrom": "2026-11-01T00:00:00Z",
        "serviceTier": "standard",
        "aboveInputTokens": 0,
        "output": 15,
    }
    store(call("a"))
    assert Call.objects.get().cost_usd == Decimal("0.0045")


def test_posting_a_row_that_exists_updates_it(api):
    api.post(PRICES, PRICE)
    assert counts(api.post(PRICES, PRICE | {"model": "M"})) == [0, 0, 1]
    assert counts(api.post(PRICES, [PRICE | {"input": 4}, PRICE | {"serviceTier": "batch"}])) == [1, 1, 0]
    assert Price.objects.get(service_tier="standard").input == 4


@pytest.mark.parametrize(
    ("wrong", "error"),
    [
        ({"input": -1}, "input: cannot be negative"),
        ({"input": "NaN"}, "input: must be a number"),
        ({"input": True}, "input: must be a number"),
        ({"output": 10**30}, "output: 1000000000000000000000000000000 is above the limit"),
        ({"input": "1e-12"}, "input: '1e-12' has more than 9 decimals"),
        ({"input": None, "output": None}, "input: is required"),
        ({"model": None}, "model: is required"),
        ({"model": "a\0"}, "model: contains a NUL"),
        ({"model": ["m"]}, "model: must be text"),
        ({"provider": None, "model": "unheard-of"}, "provider: is required"),
        ({"tenant": "a/b"}, "tenant: 'a/b' cannot be part of a URL"),
        ({"effectiveFrom": "2026-02-30"}, "effectiveFrom: '2026-02-30' is not a valid time"),
        ({"aboveInputTokens": "1.5"}, "aboveInputTokens: must be a whole number"),
        ({"windowStart": "16:30"}, "needs both its start and its end"),
        ({"cacheReed": 1}, "'cacheReed' is not a field of a price"),
    ],
)
def test_a_bad_row_is_rejected_by_field_and_the_rest_are_stored(api, wrong, error):
    assert api.post(PRICES, PRICE | wrong).status_code == 400
    response = api.post(PRICES, [PRICE, PRICE | wrong])
    [rejected] = response.body["rejected"]
    assert (response.status_code, rejected["index"], Price.objects.count()) == (200, 1, 1)
    assert error in rejected["error"]


def test_too_many_rows_are_refused(api):
    assert api.post(PRICES, [{}] * 10_001).status_code == 413


def test_the_reply_tells_which_stored_calls_a_price_affects(api):
    store(call("a"), call("b", tenant="globex"), call("c", model="other"))
    assert api.post(PRICES, PRICE | {"tenant": "globex"}).body["affected"] == [
        {
            "provider": "acme-ai",
            "model": "m",
            "tenant": "globex",
            "firstDay": "2026-11-02",
            "lastDay": "2026-11-02",
            "calls": 1,
        }
    ]


@pytest.mark.parametrize(
    ("rows", "warning"),
    [
        ([PRICE, PRICE | {"input": 4}], "the last won"),
        ([PRICE | {"serviceTier": "batch"}], "no effect until there is a standard row"),
        ([PRICE | {"input": None}], "there is no input rate"),
        ([PRICE | {"cacheRead": 30}], "a cache read costs more than uncached input"),
    ],
)
def test_a_likely_mistake_is_stored_with_a_warning(api, rows, warning):
    [found] = api.post(PRICES, rows).body["warnings"]
    assert warning in found


def test_a_price_for_one_of_a_models_names_leaves_its_other_names_alone(api, catalogue):
    reply = api.post(PRICES, {"model": "gpt-4o-2024-08-06", "input": 1}).body
    assert "used to be priced as openai gpt-4o" in reply["warnings"][0]
    store(*(call(name, 1_000_000, 0, provider="openai", model=name) for name in ("gpt-4o", "gpt-4o-2024-08-06")))
    assert dict(Call.objects.values_list("model", "cost_usd")) == {"gpt-4o": 2.5, "gpt-4o-2024-08-06": 1}
    assert LLMModel.objects.get(provider="openai", name="gpt-4o-2024-08-06").tier == "standard"


def test_the_list_is_filtered_and_paged_with_own_rows_first(api, catalogue):
    add_price("claude-haiku-4-5", "anthropic", input="0.9")
    page = api.get(PRICES, provider="claude", model="claude-haiku-4-5-20251001", serviceTier="standard", limit=1).body
    assert [(row["source"], row["input"]) for row in page["results"]] == [("own", Decimal("0.9"))]
    assert [(row["source"], row["input"]) for row in api.get(page["next"]).body["results"]] == [("catalogue", 1)]
    assert len(api.get(PRICES, source="own").body["results"]) == 1
    assert api.get(PRICES, source="mine").status_code == 400


def test_only_own_rows_can_be_deleted(api, catalogue):
    own, listed = add_price(input="1"), Price.objects.filter(from_catalogue=True).first()
    statuses = [api.send("DELETE", f"{PRICES}/{id}").status_code for id in (own.pk, own.pk, listed.pk, 10**30)]
    assert statuses == [204, 404, 400, 404]


def test_a_tenants_key_reads_only_its_own_prices_and_everyones_and_changes_none(db):
    for tenant in (None, "acme", "globex"):
        price = add_price(tenant=tenant, input="1")
    bound = Api("admin", "acme")
    assert [row["tenant"] for row in bound.get(PRICES).body["results"]] == [None, "acme"]
    assert bound.get(PRICES, tenant="globex").status_code == 404
    for key in (bound, Api("read,ingest")):
        assert key.post(PRICES, PRICE).status_code == key.send("DELETE", f"{PRICES}/{price.pk}").status_code == 403
