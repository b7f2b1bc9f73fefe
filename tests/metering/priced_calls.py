"""Spans, logs and responses for the tests of what decides a price."""

from tests.otlp import building
from usage import exactjson
from usage.models import Call
from usage.sources.litellm.logger import ingest_logs

DECEMBER = "2026-12-01T10:00:00Z"


def stored():
    return [(each.cost_usd, each.approximate) for each in Call.objects.order_by("id")]


def claude_span(attributes, tokens_out=10_000, **fields):
    named = {"gen_ai.provider.name": "anthropic", "gen_ai.request.model": "claude-sonnet-4-6"}
    return building.chat(1, 100_000, tokens_out, named | attributes, **fields)


def litellm_log(provider, model, **fields):
    usage = {"prompt_tokens": 100_000, "completion_tokens": 10_000, "total_tokens": 110_000}
    log = {"id": "chatcmpl-0123456789abcdef", "call_type": "acompletion", "startTime": DECEMBER, **usage}
    assert (
        ingest_logs(exactjson.encode(log | {"custom_llm_provider": provider, "model": model} | fields)).rejected == []
    )


# Fable 5 costs $10 in, $1 from the cache and $50 out, and Opus 4.8 half of each.
FABLE, OPUS = "claude-fable-5", "claude-opus-4-8"


def attempt(model, output, kind="message"):
    counts = {"input_tokens": 1000, "cache_read_input_tokens": 200_000, "cache_creation_input_tokens": 0}
    return {"type": kind, "model": model, "output_tokens": output, **counts}


ANSWER = attempt(OPUS, 400, "fallback_message")


def fallback_usage(*iterations):
    return {key: ANSWER[key] for key in ANSWER if key.endswith("tokens")} | {"iterations": list(iterations)}


def as_body(usage, blocks):
    content = [*blocks, {"type": "text", "text": "a secret"}]
    return {"type": "message", "model": OPUS, "stop_reason": "end_turn", "content": content, "usage": usage}
