"""The skill report and its recommendations."""

from decimal import Decimal

import pytest

from tests.helpers import Api, add_price, call, store
from usage.diagnostics.runs import run_recommendations
from usage.models import LLMModel, Run, Tenant
from usage.models.thresholds import ThresholdSet

pytestmark = pytest.mark.django_db

ROUTES = "/api/workspaces/acme/token-usage"
NOVEMBER = {"from": "2026-11-01", "to": "2026-11-30"}
HEAVY = {
    "estimatedTokens": 71_000,
    "sections": [
        {"role": "system", "chars": 2_000},
        {"role": "user", "name": "deal_data", "chars": 210_000, "hasSourceData": True, "hasRawJson": True},
        {"role": "user", "chars": 40_000, "hasTranscript": True},
    ],
}


@pytest.fixture(autouse=True)
def price():
    add_price(input="3", output="15")


def step(id, tokens_in=1000, tokens_out=100, **fields):
    return call(id, tokens_in, tokens_out, **{"skillId": "review", "runId": "r", **fields})


def report(api, skill="review"):
    return api.get(f"{ROUTES}/skill/{skill}", **NOVEMBER).body


def test_a_run_is_shown_by_phase_in_order_with_its_payload(api):
    store(
        step("c", 70_000, 2_000, phase="synthesize", calledAt="2026-11-02T10:02:00Z", payloadSummary=HEAVY),
        step("a", 4_000, 100, phase="gather", payloadSummary={"sections": [{"role": "user", "chars": 900}]}),
        step("b", 6_000, 300, phase="gather", model="unknown", calledAt="2026-11-02T10:01:00Z"),
        step("other-skill", skillId="other"),
        step("other-tenant", tenant="globex"),
    )

    [run] = report(api)["last10Runs"]
    assert [tuple(phase.values()) for phase in run.pop("phases")] == [
        ("gather", "acme-ai", ["m", "unknown"], 2, 1, 10_000, 400, Decimal("0.0135")),
        ("synthesize", "acme-ai", ["m"], 1, 0, 70_000, 2_000, Decimal("0.24")),
    ]
    assert run == {
        "runId": "r",
        "timestamp": "2026-11-02T10:00:00Z",
        "calls": 3,
        "unpricedCalls": 1,
        "totalTokens": 82_400,
        "totalCostUsd": Decimal("0.2535"),
        "payloadDiagnostics": {
            "largestSection": "deal_data",
            "largestSectionChars": 210_000,
            "hasSourceData": True,
            "hasTranscript": True,
            "hasRawJson": True,
            "estimatedTokensBeforeSend": 71_000,
        },
    }


def test_only_the_last_ten_runs_of_the_period_are_shown(api):
    store(*(step(f"c{day}", runId=f"r{day}", calledAt=f"2026-11-{day:02}T10:00:00Z") for day in range(1, 13)))
    store(step("late", runId="december", calledAt="2026-12-01T00:00:00Z"))

    reply = report(api)
    assert [run["runId"] for run in reply["last10Runs"]] == [f"r{day}" for day in range(12, 2, -1)]
    assert reply["last10Runs"][0]["payloadDiagnostics"] is None
    assert reply["recommendations"] == []


def test_large_runs_are_explained_once_with_the_numbers_of_the_latest(api):
    store(
        step("old", 90_000, 0, runId="r1", phase="synthesize", payloadSummary=HEAVY, calledAt="2026-11-01T00:00:00Z"),
        step("a", 8_000, 0, runId="r2", phase="gather"),
        step("b", 70_000, 2_000, runId="r2", phase="synthesize", payloadSummary=HEAVY),
    )

    assert report(api)["recommendations"] == [
        "Run r2 used 80,000 tokens and cost $0.26. 70,000 of them (88%) are input in the synthesize phase. "
        "Its largest prompt is led by deal_data (210,000 characters) and user (40,000 characters).",
        "The prompt holds raw source_data in deal_data (210,000 characters). "
        "Send computed summaries instead of the records.",
        "The prompt holds a full transcript in user (40,000 characters). Summarise it first, and send the summary.",
        "The prompt holds heavy JSON in deal_data (210,000 characters). "
        "Flatten it to tables, which name each field once.",
        "Cut deal_data from 210,000 characters to below 10,000.",
    ]


def test_a_small_run_gets_advice_on_its_payload_only_under_a_lower_threshold(api):
    store(step("a", payloadSummary={"hasRawJson": True}))
    assert report(api)["recommendations"] == []

    ThresholdSet.objects.create(tenant=Tenant.objects.get(), run_tokens_warning=1000)
    assert "heavy JSON" in report(api)["recommendations"][1]


@pytest.mark.parametrize(("calls", "advised"), [(25, False), (26, True)])
def test_a_cap_is_recommended_above_25_calls(api, calls, advised):
    store(*(step(f"c{number}") for number in range(calls)))

    found = report(api)["recommendations"]
    assert ["made 26 calls, more than 25. Cap" in text for text in found] == [True] * advised
    assert run_recommendations(Run.objects.get()) == found


@pytest.mark.parametrize(
    ("inputs", "expected"),
    [
        ([1000, 2000, 3000, 4000], "from 1,000 to 4,000 tokens over 4 calls"),
        ([9000, 1000, 1200, 1400, 1600, 1800, 500], "from 1,000 to 1,800 tokens over 5 calls"),
        ([1000, 2000, 3000], None),
        ([1000, 1001, 1002, 1003, 1004], None),
        ([1000, 2000, 2000, 3000, 4000], None),
        ([4000, 3000, 2000, 1000], None),
    ],
)
def test_input_that_keeps_growing_is_flagged_whatever_order_the_calls_arrive_in(api, inputs, expected):
    calls = [step(f"c{n}", tokens, calledAt=f"2026-11-02T10:00:{2 * n:02}Z") for n, tokens in enumerate(inputs)]
    store(*reversed(calls), step("tool", 50, model="small", calledAt="2026-11-02T10:00:03Z"))

    assert [expected in text for text in report(api)["recommendations"]] == ([True] if expected else [])


def test_a_classifying_phase_above_economy_is_told_the_saving_that_what_if_gives(api):
    add_price("small", input="1", output="5", cacheRead="0.1")
    add_price("embedder", input="0.02")
    usage = {"inputTokens": 40_000, "outputTokens": 2_000, "cacheReadTokens": 10_000}
    store(*(step(f"c{n}", runId=f"r{n}", phase="classify", usage=usage) for n in range(10)))
    store(step("hit", phase="classify", status="cacheHit"), step("write", phase="synthesize"))
    store(step("embed", 100, 0, model="embedder"))

    # 10 x (40,000 x $3 + 2,000 x $15), against 10 x (30,000 x $1 + 10,000 x $0.10 + 2,000 x $5).
    assert report(api)["recommendations"] == [
        "The classify phase runs on m, a standard model. On small, an economy model, the same tokens would have saved "
        "about $1.09 (73%) of the $1.50 that they cost in this period. "
        "Compare their quality on a gold set before you switch."
    ]
    exact = api.get(f"{ROUTES}/what-if", model="small", skillId="review", phase="classify", **NOVEMBER).body
    assert exact["savingsUsd"] == Decimal("1.09")

    LLMModel.objects.filter(name="m").update(tier="economy")
    assert report(api)["recommendations"] == []


@pytest.mark.parametrize(
    ("phase", "advised"), [("intentClassification", True), ("Routing", True), ("routine", False), ("answer", False)]
)
def test_only_classifying_and_routing_phases_are_told_to_move(api, phase, advised):
    add_price("small", input="1", output="5")
    store(step("a", phase=phase))
    assert len(report(api)["recommendations"]) == advised


def test_the_economy_model_is_the_providers_and_best_one_that_the_tenant_uses(api, catalogue):
    store(
        step("a", phase="route", provider="anthropic", model="claude-opus-4-5"),
        step("b", phase="route", provider="openai", model="gpt-4o"),
        step("c", skillId="other", provider="openai", model="gpt-4o-mini"),
    )

    anthropic, openai = report(api)["recommendations"]
    assert "claude-opus-4-5, a premium model. On claude-haiku-4-5," in anthropic
    assert "gpt-4o, a standard model. On gpt-4o-mini," in openai


def test_skills_are_found_by_any_name_and_only_in_their_tenant(api):
    store(step("a", skillId="team/a b"), call("b"), step("c", tenant="globex", skillId="theirs"))

    assert report(api, "team/a b")["skillId"] == "team/a b"
    assert [run["runId"] for run in report(api, "(none)")["last10Runs"]] == ["call:api:b"]
    assert api.get(f"{ROUTES}/skill/team/a b", to="2026-01-01").body["last10Runs"] == []
    assert api.get(f"{ROUTES}/skill/theirs").status_code == 404
    assert Api("read", "globex").get(f"{ROUTES}/skill/team/a b").status_code == 404
