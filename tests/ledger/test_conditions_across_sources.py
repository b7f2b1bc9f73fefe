"""What decides a price reaches it from each source that has it, and outlasts a join in any order.

Calls have 100,000 tokens in and 10,000 out. Sonnet 4.6 then costs $0.45, gpt-5.5 $0.80 and gpt-6.2-sol $0.30.
"""

from decimal import Decimal

import pytest
from django.core.management import call_command

from tests.files.agent_logs import at, claude_line, codex_line, record, session, stored, token_count
from tests.files.importing import imported, write
from tests.helpers import Api, call, store
from tests.metering.priced_calls import (
    ANSWER,
    DECEMBER,
    FABLE,
    OPUS,
    as_body,
    attempt,
    claude_span,
    fallback_usage,
    litellm_log,
)
from tests.otlp import building
from usage.models import Provider

pytestmark = [pytest.mark.django_db, pytest.mark.usefixtures("catalogue")]

USAGE = {"input_tokens": 100_000, "output_tokens": 10_000}
MESSAGE = "msg_0123456789abcdef"
WINDOW = {"background_options": {"completion_window": "8h"}}


def costs():
    return sorted(stored("cost_usd", "approximate"), reverse=True)


def exactly(*amounts):
    return [(Decimal(amount), False) for amount in amounts]


def openinference_span(model, more):
    counts = {"llm.token_count.prompt": 100_000, "llm.token_count.completion": 10_000}
    return building.Span(1, {"openinference.span.kind": "LLM", "llm.model_name": model, **counts, **more})


def vercel_span(provider, model, metadata, tokens_out=10_000):
    named = {"ai.operationId": "ai.generateText.doGenerate", "ai.model.provider": provider, "ai.model.id": model}
    counts = {"ai.usage.inputTokens": 100_000, "ai.usage.outputTokens": tokens_out}
    return building.Span(1, named | counts | {"ai.response.providerMetadata": metadata})


@pytest.mark.parametrize("source", ["openinference", "litellm", "langfuse"])
@pytest.mark.parametrize(
    ("model", "parameters", "cost"),
    [
        ("gpt-6.2-sol", WINDOW, "0.18"),
        ("gpt-6.2-sol", {"extra_body": WINDOW}, "0.18"),
        ("gpt-5.5", {"service_tier": "flex"}, "0.40"),
        ("gpt-5.5", {"service_tier": "auto"}, "0.80"),
        (OPUS, {"speed": "fast"}, "1.50"),
        ("claude-sonnet-4-6", {"inference_geo": "us"}, "0.495"),
    ],
)
def test_a_requests_parameters_set_the_price_where_no_response_does(tmp_path, source, model, parameters, cost):
    if source == "openinference":
        building.send(Api(), openinference_span(model, {"llm.invocation_parameters": parameters}))
    elif source == "litellm":
        litellm_log("", model, model_parameters=parameters)
    else:
        row = {"id": "o", "traceId": "t", "type": "GENERATION", "startTime": DECEMBER, "model": model}
        row |= {"modelParameters": parameters, "usageDetails": {"input": 100_000, "output": 10_000}}
        imported(write(tmp_path / "observations.jsonl", [row]))
    call_command("reprice", "--apply")
    assert costs() == exactly(cost)


def test_bedrocks_tier_is_read_from_a_span_and_from_a_logged_request(tmp_path):
    model, flex = "us.anthropic.claude-sonnet-4-6", {"serviceTier": {"type": "flex"}}
    building.send(Api(), vercel_span("amazon-bedrock", model, {"bedrock": flex}))
    line = {"schemaType": "ModelInvocationLog", "timestamp": DECEMBER, "requestId": "r", "modelId": model}
    line |= {"input": {"inputTokenCount": 100_000, "inputBodyJson": flex}, "output": {"outputTokenCount": 10_000}}
    imported(write(tmp_path / "log.jsonl", [line]))
    assert costs() == exactly("0.2475", "0.2475")


def test_a_messages_id_names_its_cloud():
    response = {"id": "msg_vrtx_0123456789abcdef", "model": "claude-sonnet-4-6", "usage": USAGE}
    store(call("a", provider=None, model=None, response=response))
    assert stored("provider", "approximate") == [("google", True)]


def test_a_stated_region_gives_way_to_a_response_that_ran_anywhere():
    Provider.objects.filter(id="anthropic").update(regions={"": "us"})
    for geo in ("global", "not_available", None):
        response = {"model": "claude-sonnet-4-6", "usage": USAGE | {"inference_geo": geo}}
        store(call(str(geo), provider="anthropic", response=response))
    assert costs() == exactly("0.495", "0.45", "0.45")


def test_a_refusal_is_free_or_flagged_whatever_its_source_says_of_it():
    counts = {"completion_tokens": 0, "total_tokens": 100_000}
    details = {"provider_specific_fields": {"stop_details": {"category": "cyber"}}}
    litellm_log(
        "anthropic",
        FABLE,
        id="a" * 20,
        response={"choices": [{"finish_reason": "content_filter", "message": details}]},
        **counts,
    )
    litellm_log("anthropic", FABLE, id="b" * 20, response={"stop_reason": "refusal"}, **counts)
    building.send(
        Api(), vercel_span("anthropic.messages", FABLE, {"anthropic": {"stopDetails": {"category": "cyber"}}}, 0)
    )
    building.send(Api(), claude_span({"gen_ai.request.model": FABLE}, tokens_out=0, trace=2, start=50, end=51))
    assert costs() == [(1, True), (0, True), (0, False), (0, False)]


def test_a_fallback_in_any_librarys_span_is_flagged():
    body = as_body(fallback_usage(attempt(FABLE, 300), ANSWER), [])
    building.send(Api(), openinference_span(OPUS, {"output.value": body}))
    models = {"gen_ai.request.model": FABLE, "gen_ai.response.model": OPUS}
    building.send(Api(), claude_span(models, trace=2, start=50, end=51))
    assert stored("doubt", "approximate") == [("fallback", True)] * 2


@pytest.fixture(params=[1, -1], ids=["in order", "reversed"])
def joining(request, tmp_path):
    """Send each report, reprice, and return the costs, which the repricing must not have changed."""

    def send(report):
        if isinstance(report, list):
            imported(write(tmp_path / "log.jsonl", report), "--tenant", "acme")
        elif isinstance(report, building.Span):
            building.send(Api(tenant="acme"), report)
        elif "resourceLogs" in report:
            building.post(Api(tenant="acme"), report)
        else:
            store(report)

    def join(*reports):
        for report in reports[:: request.param]:
            send(report)
        before = costs()
        call_command("reprice", "--apply")
        assert costs() == before
        return before

    return join


def codex_event(model="gpt-5.5"):
    event = {"event.name": "codex.sse_event", "event.kind": "response.completed", "conversation.id": "c"}
    counts = {"input_token_count": 100_000, "output_token_count": 10_000}
    return building.logs("codex_exec", event | counts | {"model": model, "event.timestamp": at(2)})


def claude_event(**more):
    event = {"event.name": "api_request", "model": "claude-sonnet-4-6", "request_id": claude_line()["requestId"]}
    return building.logs("claude-code", event | USAGE | more)


@pytest.mark.parametrize("source", ["otlp", "codex"])
def test_a_joined_call_takes_the_region_that_is_stated_for_either_source(joining, source):
    Provider.objects.filter(id="openai").update(regions={source: "eu"})
    assert joining([*session("c"), token_count(2, 100_000, 100_000)], codex_event()) == exactly("0.88")


def test_the_tier_that_served_beats_the_one_that_was_asked_for(joining):
    asking = codex_line("event_msg/thread_settings_applied", 1, thread_settings={"service_tier": "priority"})
    logged = record(2, 100_000, "1")
    response = {"id": logged["payload"]["response_id"], "model": "gpt-5.5", "service_tier": "default", "usage": USAGE}
    assert joining([*session("c"), asking, logged], call("a", provider="openai", response=response)) == exactly("0.80")


def test_a_spans_sum_of_a_fallbacks_attempts_gives_way_to_the_response(joining):
    body = as_body(fallback_usage(attempt(FABLE, 300), ANSWER), []) | {"id": MESSAGE}
    said = {"gen_ai.provider.name": "anthropic", "gen_ai.request.model": FABLE, "gen_ai.response.model": OPUS}
    span = building.chat(1, 402_000, 700, said | {"gen_ai.usage.cache_read.input_tokens": 400_000}, response=MESSAGE)
    assert joining(call("a", provider="anthropic", response=body), span) == exactly("0.225", "0.115")


@pytest.mark.parametrize(
    ("usage", "line", "event", "cost"),
    [
        ({"server_tool_use": {"web_search_requests": 5}}, {}, {}, "0.545"),
        ({"inference_geo": "global"}, {}, {}, "0.45"),
        ({}, {"requestedModel": "global.anthropic.claude-sonnet-4-6"}, {"anthropic.provider": "bedrock"}, "0.45"),
    ],
)
def test_an_event_completes_an_unfinished_line_and_loses_nothing_of_it(joining, usage, line, event, cost):
    Provider.objects.filter(id="anthropic").update(regions={"": "us"})
    unfinished = claude_line(1, USAGE | {"output_tokens": 1} | usage, {"stop_reason": None}, **line)
    assert joining([unfinished], claude_event(**event)) == exactly(cost)


def test_a_logs_own_server_is_not_taken_for_the_models_maker(joining):
    lines = [
        codex_line("session_meta", id="c", model_provider="lmstudio"),
        codex_line("turn_context", model="gpt-oss-120b"),
    ]
    assert joining([*lines, token_count(2, 100_000, 100_000)], codex_event("gpt-oss-120b")) == [(None, False)]
