"""Responses that were refused, handed over or cut short. Expected costs are worked out by hand from the rates."""

from decimal import Decimal

import pytest
from django.core.management import call_command

from tests.helpers import assert_ledger_agrees, call, store
from tests.metering.priced_calls import (
    ANSWER,
    FABLE,
    OPUS,
    as_body,
    attempt,
    fallback_usage,
    litellm_log,
    stored,
)
from usage import exactjson
from usage.metering.doubts import REFUSAL
from usage.models import Call

pytestmark = [pytest.mark.django_db, pytest.mark.usefixtures("catalogue")]


def handover(category):
    return {"type": "fallback", "from": {"model": FABLE}, "to": {"model": OPUS}, "trigger": {"category": category}}


def as_stream(usage, blocks):
    """A stream that falls back midway names the first model at its start."""
    start = {
        "type": "message",
        "model": FABLE,
        "stop_reason": None,
        "usage": {"input_tokens": 1000, "output_tokens": 1},
    }
    return [
        {"type": "message_start", "message": start},
        *({"type": "content_block_start", "content_block": block} for block in blocks),
        {"type": "message_delta", "delta": {"stop_reason": "end_turn"}, "usage": usage},
    ]


@pytest.mark.parametrize("shape", [as_body, as_stream])
@pytest.mark.parametrize(
    ("iterations", "blocks", "costs", "doubt"),
    [
        ([attempt(FABLE, 300), ANSWER], [], [(OPUS, "0.115"), (FABLE, "0.225")], ""),
        ([attempt(FABLE, 300), ANSWER], [handover("cyber")], [(OPUS, "0.115"), (FABLE, "0.225")], ""),
        ([attempt(FABLE, 0), ANSWER], [handover("cyber")], [(OPUS, "0.115")], ""),
        ([attempt(FABLE, 0), ANSWER], [handover(None)], [(OPUS, "0.115")], ""),
        ([attempt(FABLE, 0), ANSWER], [handover("bio")], [(OPUS, "0.115"), (FABLE, "0.21")], ""),
        ([attempt(FABLE, 0), ANSWER], [], [(OPUS, "0.115")], REFUSAL),
        ([attempt(FABLE, 0), attempt(OPUS, 400), ANSWER], [handover("cyber")], [(OPUS, "0.23")], ""),
        ([ANSWER], [], [(OPUS, "0.115")], ""),
    ],
)
def test_each_billed_attempt_of_a_fallback_pays_its_own_models_rates(shape, iterations, blocks, costs, doubt):
    sent = call("a", provider="anthropic", model=FABLE, response=shape(fallback_usage(*iterations), blocks))
    store(sent)
    assert store(sent).duplicates == 1
    call_command("reprice", "--apply")

    calls = list(Call.objects.order_by("external_id"))
    assert [(each.model, each.cost_usd) for each in calls] == [(model, Decimal(cost)) for model, cost in costs]
    assert (calls[0].doubt, calls[0].approximate) == (doubt, bool(doubt))
    assert "secret" not in calls[0].fragment


def test_a_resend_without_the_declined_attempt_removes_its_call():
    for iterations in ([attempt(FABLE, 300), ANSWER], [ANSWER]):
        store(call("a", provider="anthropic", response=as_body(fallback_usage(*iterations), [])))
    assert stored() == [(Decimal("0.115"), False)]
    assert_ledger_agrees()


def test_repricing_flags_a_fallback_that_was_stored_without_its_declined_attempt():
    store(call("a", provider="anthropic", response=as_body(fallback_usage(), [])))
    earlier = {"model": OPUS, "usage": fallback_usage(attempt(FABLE, 300), ANSWER)}
    Call.objects.update(fragment=exactjson.dumps(earlier))
    call_command("reprice", "--apply")
    assert stored() == [(Decimal("0.115"), True)]


def test_litellms_sum_of_a_fallbacks_attempts_is_taken_apart():
    usage = {"prompt_tokens": 402_000, "completion_tokens": 700, "iterations": [attempt(FABLE, 300), ANSWER]}
    litellm_log("anthropic", FABLE, metadata={"usage_object": usage})
    assert stored() == [(Decimal("0.115"), False), (Decimal("0.225"), False)]


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize(
    ("day", "details", "output", "cost", "approximate"),
    [
        ("2026-11-02", {"type": "refusal", "category": "cyber", "explanation": "a secret"}, 0, "0", False),
        ("2026-11-02", {"type": "refusal", "category": None}, 0, "0", False),
        ("2026-11-02", {"type": "refusal", "category": "bio"}, 0, "0.5", False),
        ("2026-11-02", {"type": "refusal", "category": "cyber"}, 100, "0.505", False),
        ("2026-11-02", {"type": "refusal", "category": "a_new_one"}, 0, "0", True),
        ("2026-11-02", None, 0, "0", True),
        ("2026-09-23", {"type": "refusal", "category": "bio"}, 0, "0", False),
        ("2026-09-23", None, 0, "0", False),
    ],
)
def test_a_refusal_before_any_output_is_billed_by_its_category_and_date(
    streamed, day, details, output, cost, approximate
):
    usage = {"input_tokens": 50_000, "output_tokens": output, "cache_creation_input_tokens": 0}
    stop = {"stop_reason": "refusal", "stop_details": details}
    response = {"type": "message", "model": FABLE, "usage": usage, **stop}
    if streamed:
        start = {"type": "message_start", "message": {"model": FABLE, "usage": usage}}
        response = [start, {"type": "message_delta", "delta": stop, "usage": {"output_tokens": output}}]
    store(call("a", provider="anthropic", calledAt=f"{day}T10:00:00Z", response=response))
    assert stored() == [(Decimal(cost), approximate)]
    assert (Call.objects.get().input_tokens, "secret" in Call.objects.get().fragment) == (50_000, False)


def gemini_chunk(tokens_out, **candidate):
    usage = {"promptTokenCount": 8000, "candidatesTokenCount": tokens_out, "trafficType": "ON_DEMAND_FLEX"}
    candidates = [{"content": {"role": "model", "parts": [{"text": "a"}]}, **candidate}]
    return {"modelVersion": "gemini-3.5-flash-lite", "candidates": candidates, "usageMetadata": usage}


def test_a_response_that_had_not_ended_is_flagged_until_its_end_is_sent():
    unfinished = as_body({"input_tokens": 1000, "output_tokens": 1}, []) | {"stop_reason": None}
    store(call("a", provider="anthropic", response=unfinished))
    store(call("b", provider="google", response=[gemini_chunk(10)]))
    store(call("c", provider="google", status="aborted", response={**gemini_chunk(10), "candidates": None}))
    assert [each.flags for each in Call.objects.all()] == [["approximate", "incompleteStream"]] * 3

    store(call("b", provider="google", response=[gemini_chunk(10), gemini_chunk(400, finishReason="STOP")]))
    assert (Call.objects.get(external_id="b").cost_usd, Call.objects.get(external_id="b").flags) == (
        Decimal("0.0017"),
        [],
    )
