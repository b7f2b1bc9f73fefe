import gzip
from decimal import Decimal

import pytest
from msgspec import Raw

from tests.helpers import Api, add_price, assert_ledger_agrees, call, store
from usage import exactjson
from usage.models import Call

pytestmark = pytest.mark.django_db


def test_a_posted_call_is_priced_and_read_back(api, catalogue):
    sent = {
        "id": "c-1",
        "tenant": "acme",
        "calledAt": "2026-12-01T10:30:00+01:00",
        "provider": "claude",
        "model": "claude-haiku-4-5",
        "skillId": "triage",
        "caseId": 81,
        "metadata": {"note": "line one\nline two", "ratio": Decimal("0.5")},
        "usage": {"inputTokens": 5400, "outputTokens": 120, "cacheReadTokens": 4000},
    }
    assert api.post("/api/calls", sent).body == {
        "accepted": 1,
        "updated": 0,
        "duplicates": 0,
        "rejected": [],
        "warnings": [],
    }

    response = api.get("/api/calls/", id="c-1")
    [stored] = response.body["results"]
    # 1,400 x $1 + 4,000 x $0.10 + 120 x $5, a million tokens each.
    assert b'"costUsd":0.0024,' in response.content
    assert (stored["costInputUsd"], stored["costOutputUsd"]) == (Decimal("0.0018"), Decimal("0.0006"))
    assert stored["usage"]["totalTokens"] == 5520
    assert stored["calledAt"] == "2026-12-01T09:30:00Z"
    assert (stored["provider"], stored["tier"], stored["costBasis"]) == ("anthropic", "economy", "priceBook")
    assert (stored["runId"], stored["caseId"], stored["metadata"]) == (None, "81", sent["metadata"])


@pytest.mark.parametrize(
    ("change", "field"),
    [
        ({"usage": {"inputTokens": -1}}, "usage.inputTokens"),
        ({"usage": {"outputTokens": "many"}}, "usage.outputTokens"),
        ({"usage": {"outputTokens": True}}, "usage.outputTokens"),
        ({"usage": {"outputTokens": Decimal("1.5")}}, "usage.outputTokens"),
        ({"usage": {"inputTokens": Raw(b"NaN")}}, "usage.inputTokens"),
        ({"usage": {"inputTokens": 10**30}}, "usage.inputTokens"),
        ({"usage": {"prompt_tokens": 5}}, "usage"),
        ({"response": {"usage": {"prompt_tokens": -5}}}, "response.usage.prompt_tokens"),
        ({"response": {"usageMetadata": {"promptTokenCount": "x"}}}, "response.usageMetadata.promptTokenCount"),
        ({"response": {"model": "a\0b", "usage": {"prompt_tokens": 5}}}, "response.model"),
        ({"reportedCostUsd": Raw(b"Infinity")}, "reportedCostUsd"),
        ({"skillId": "a\0b"}, "skillId"),
        ({"model": "m" * 201}, "model"),
        ({"tenant": "a/b"}, "tenant"),
        ({"calledAt": "2026-02-30T00:00:00Z"}, "calledAt"),
        ({"calledAt": "0001-01-01T00:00:00+05:00"}, "calledAt"),
        ({"status": "fine"}, "status"),
        ({"metadata": {"a": ["\0"]}}, "metadata"),
        ({"metadata": {"a": Raw(b"NaN")}}, "metadata"),
        ({"metadata": {"a": Decimal("1e999999")}}, "metadata"),
        ({"metadata": {"a": "x" * 20_000}}, "metadata"),
        ({"payloadSummary": {"sections": [{"chars": -1}]}}, "payloadSummary.sections.chars"),
    ],
)
def test_a_bad_record_is_rejected_by_field_and_the_rest_are_stored(api, change, field):
    reply = api.post("/api/calls", [call("good"), call("bad") | change]).body

    [rejection] = reply["rejected"]
    assert (reply["accepted"], rejection["index"], rejection["id"]) == (1, 1, "bad")
    assert rejection["error"].startswith(f"{field}: ")
    assert Call.objects.get().external_id == "good"


def test_half_a_surrogate_pair_rejects_only_its_record(api):
    reply = api.post("/api/calls", b'[{"id": "\\ud800", "model": "m"}, {"id": "b", "model": "m"}]').body
    assert (reply["accepted"], reply["rejected"][0]["error"]) == (1, "id: is not valid Unicode")


@pytest.mark.parametrize("body", [b"", b"{", b"\xff\xfe\x00", b"7", b"[null]", b"{}", b"\x1f\x8bnot gzip"])
def test_a_body_with_no_valid_call_is_a_400(api, body):
    assert api.post("/api/calls", body).status_code == 400


def test_a_gzipped_body_is_read(api):
    assert api.post("/api/calls", [call("a"), call("b")], zipped=True).body["accepted"] == 2


def nested(depth):
    return b'{"model": "m", "note": "[[[\\"{{", "extra": ' + b"[" * (depth - 1) + b"]" * (depth - 1) + b"}"


@pytest.mark.parametrize(
    ("body", "status"),
    [
        (nested(64), 200),
        (nested(65), 400),
        (b"[" * 1_000_000, 400),
        (b" " * (10 * 2**20 + 1), 413),
        (gzip.compress(b" " * (10 * 2**20 + 1)), 413),
        (exactjson.encode([{"model": "m"}] * 10_001), 413),
    ],
    ids=["depth 64", "depth 65", "endless", "large", "large when unzipped", "too many"],
)
def test_stated_limits_hold(api, body, status):
    assert api.post("/api/calls", body).status_code == status
    assert Call.objects.count() == (status == 200)


def test_an_unknown_response_shape_is_stored_as_usage_unknown(api):
    api.post("/api/calls", call("a", response={"text": "a secret answer", "tokens_spent": 5}))

    [stored] = api.get("/api/calls").body["results"]
    assert (stored["usage"], stored["costUsd"], stored["unpricedReason"]) == (None, None, "usageUnknown")
    assert Call.objects.get().fragment == ""


def test_filters_choose_calls(api):
    add_price(input="1", output="1")
    store(
        call("a", skillId="s", runId="r", caseId="c", userId="u"),
        call("b", tenant="globex", model="other", status="error", calledAt="2026-11-03T23:59:59Z"),
    )

    def ids(**query):
        return [found["id"] for found in api.get("/api/calls", **query).body["results"]]

    assert ids() == ["b", "a"]
    for query in ({"skillId": "s"}, {"runId": "r"}, {"caseId": "c"}, {"userId": "u"}, {"unpriced": "false"}):
        assert ids(**query) == ["a"]
    for query in ({"tenant": "globex"}, {"model": "other"}, {"status": "error"}, {"unpriced": "true"}):
        assert ids(**query) == ["b"]
    assert ids(**{"from": "2026-11-03", "to": "2026-11-03"}) == ["b"]
    assert ids(to="2026-11-02T10:00:00Z") == ["a"]


@pytest.mark.parametrize(
    "query", [{"status": "x"}, {"unpriced": "maybe"}, {"from": "soon"}, {"limit": "0"}, {"cursor": "WyJ4IiwieSJd"}]
)
def test_a_bad_parameter_is_named(api, query):
    response = api.get("/api/calls", **query)
    assert (response.status_code, response.body["field"]) == (400, *query)


def test_paging_reaches_each_call_once_even_when_times_are_equal(api):
    store(*(call(f"c{number}") for number in range(25)))
    seen, url = [], "/api/calls?limit=10"
    while url:
        page = api.get(url).body
        seen += [found["id"] for found in page["results"]]
        url = page["next"]
    assert sorted(seen) == sorted(f"c{number}" for number in range(25))


def test_a_bound_key_writes_only_to_its_tenant():
    reply = Api("ingest", tenant="acme").post("/api/calls", [call("a", tenant=None), call("b", tenant="globex")]).body

    assert [rejection["id"] for rejection in reply["rejected"]] == ["b"]
    assert Call.objects.get().tenant.slug == "acme"
    assert_ledger_agrees()
