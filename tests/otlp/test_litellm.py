import base64
import json
from decimal import Decimal

import pytest

from tests.helpers import Api, add_price, call, store
from tests.otlp.building import BEGINNING, PROMPT, chat, send, stored
from usage.models import Call

ROUTE = "/api/ingest/litellm"
ID = "chatcmpl-ebefde4d8a096756bb4a5a2d"
USAGE = {
    "prompt_tokens": 1000,
    "completion_tokens": 100,
    "total_tokens": 1100,
    "prompt_tokens_details": {
        "cached_tokens": 600,
        "cache_creation_tokens": 300,
        "cache_creation_token_details": {"ephemeral_5m_input_tokens": 200, "ephemeral_1h_input_tokens": 100},
    },
    "cache_read_input_tokens": 600,
    "cache_creation_input_tokens": 300,
}
NO_USAGE = {"metadata": {}, "prompt_tokens": 0, "completion_tokens": 0, "total_tokens": 0}


def log(id=ID, *, team=None, **fields):
    return {
        "id": id,
        "call_type": "acompletion",
        "status": "success",
        "startTime": BEGINNING.timestamp() + 0.25,
        "endTime": BEGINNING.timestamp() + 1.5,
        "custom_llm_provider": "acme-ai",
        "model": "m",
        "model_group": "chat",
        "response_cost": 0.5,
        "metadata": {"usage_object": USAGE, "user_api_key_alias": "support-bot", **(team or {})},
        "messages": [{"role": "user", "content": PROMPT}],
        "response": {"model": "chat", "choices": [{"message": {"content": PROMPT}}]},
        "error_str": PROMPT,
    } | fields


def test_a_call_has_our_price_litellms_cost_and_its_labels(api):
    add_price(input="3", output="15", cacheRead="0.3", cacheWrite="3.75", cacheWrite1h="6")
    tags = ["feature:triage", "urgent", "costtracker.phase:draft", "User-Agent: OpenAI"]
    api.post(ROUTE, [log(end_user="u-1", session_id="s-1", trace_id="t-1", request_tags=tags)])
    cost = Decimal(300 + 180 + 750 + 600 + 1500) / 10**6
    assert stored("source", "model", "cost_usd", "reported_cost_usd", "latency_ms", "approximate") == [
        ("litellm", "m", cost, Decimal("0.5"), 1250, False)
    ]
    assert stored("user_id", "case_id", "run_id", "skill_id", "phase", "tags") == [
        ("u-1", "s-1", "t-1", "support-bot", "draft", {"feature": "triage", "urgent": "true"})
    ]
    assert PROMPT not in repr(list(Call.objects.values()))


def test_each_container_holds_the_same_calls(api):
    logs = [log(), log(f"{ID}-2")]
    lines = "\n".join(map(json.dumps, logs)).encode()
    replies = [api.post(ROUTE, body).body for body in (logs[0], lines, logs)]
    assert [(reply["accepted"], reply["duplicates"]) for reply in replies] == [(1, 0), (1, 1), (0, 2)]


def test_a_bad_log_is_rejected_and_the_rest_are_stored(api):
    lines = [json.dumps(log(startTime="soon")), "{cut", json.dumps(log()), "null"]
    reply = api.post(ROUTE, "\n".join(lines).encode()).body
    assert (reply["accepted"], [rejection["index"] for rejection in reply["rejected"]]) == (1, [0, 1, 3])
    assert reply["rejected"][0]["error"].startswith("startTime:")
    assert api.post(ROUTE, [{"model": "m"}]).status_code == 400


@pytest.mark.parametrize(
    ("key", "alias", "team_id", "tenant"),
    [
        ("acme", "support", "team-1", "acme"),
        (None, "support", "team-1", "support"),
        (None, "R&D/Search", "team-1", "team-1"),
        (None, None, None, "default"),
    ],
)
def test_the_tenant_is_the_keys_else_the_teams(db, key, alias, team_id, tenant):
    Api("ingest", key).post(ROUTE, log(team={"user_api_key_team_alias": alias, "user_api_key_team_id": team_id}))
    assert stored("tenant__slug") == [tenant]


def test_cache_hits_and_failures_cost_nothing_and_are_calls_of_their_own(api):
    add_price(input="3", output="15")
    hit = log(f"{ID}_cache_hit17.5", cache_hit=True, response_cost=0, litellm_call_id="c-2")
    failure = log("e0ae4b67-de60-4ce8-bd32-0f962ac3f605", status="failure", response_cost=0, **NO_USAGE)
    # The spend log gives the same hit another time.
    api.post(ROUTE, [log(), hit, failure, hit | {"id": f"{ID}_cache_hit17.6"}])
    assert stored("status") == ["ok", "cacheHit", "error"]
    assert stored("cost_usd")[1:] == [0, 0]


def test_a_model_that_neither_prices_is_unpriced_and_an_image_has_litellms_cost(api):
    image = log(f"{ID}-2", call_type="aimage_generation", **NO_USAGE)
    upload = log(f"{ID}-3", call_type="acreate_file", response_cost=0, **NO_USAGE)
    api.post(ROUTE, [log(response_cost=0), image, upload])
    assert stored("cost_usd", "cost_basis") == [(None, ""), (Decimal("0.5"), "reported")]


def test_calls_that_share_a_short_id_stay_apart(api):
    logs = [log("chatcmpl-417", litellm_call_id=call_id) for call_id in "ab"]
    assert [api.post(ROUTE, logs).body["accepted"] for _ in range(2)] == [2, 0]


def test_a_row_of_the_spend_log_does_not_replace_the_fuller_payload(api):
    row = {key: value for key, value in log().items() if key not in ("id", "response_cost")}
    row |= {"request_id": ID, "spend": "0.5", "startTime": "2026-11-02 10:00:00.250", "cache_hit": "None"}
    replies = [api.post(ROUTE, [each]).body for each in (row, log(end_user="u-1"), row)]
    assert [(reply["updated"], reply["duplicates"]) for reply in replies] == [(0, 0), (1, 0), (0, 1)]
    assert stored("user_id") == ["u-1"]


@pytest.mark.parametrize("attribute", ["metadata.user_api_key_team_alias", "litellm.team.alias"])
def test_a_teams_span_and_its_log_are_one_call_of_that_team(api, attribute):
    api.post(ROUTE, log(team={"user_api_key_team_alias": "search"}))
    send(api, chat(1, more={attribute: "search"}, response=ID, scope="litellm"))
    assert stored("tenant__slug") == ["search"]


def test_the_logger_its_span_and_the_client_report_one_call(api):
    inner = "resp_7842526ab6b94adeb6405973"
    wrapper = f"litellm:custom_llm_provider:openai;model_id:None;response_id:{inner}"
    wrapped = "resp_" + base64.b64encode(wrapper.encode()).decode()
    api.post(ROUTE, log(wrapped, call_type="aresponses"))
    send(api, chat(1, response=wrapped, scope="litellm"))
    store(call("ours", tenant="default", responseId=inner))
    assert stored("external_id", "cache_read_tokens") == [("ours", 600)]
