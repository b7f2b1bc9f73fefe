"""Responses as LiteLLM and the Vercel AI SDK pass them on, and others whose cost lies partly outside their counts.

The libraries' shapes are those that LiteLLM 1.114 and the AI SDK 5 and 6 gave for stand-in providers.
"""

from decimal import Decimal

from costtracker_client.responses import usage_part
from tests.backfill.helpers import command
from tests.helpers import add_price, assert_ledger_agrees, store
from usage.models import Call

HAIKU, FLASH, LIVE = "claude-haiku-4-5-20251001", "gemini-3-flash-preview", "gemini-3.1-flash-live-preview"
CHAT = {"prompt_tokens": 1000, "completion_tokens": 1000, "total_tokens": 2000}
SDK = {"inputTokens": 1000, "outputTokens": 1000, "totalTokens": 2000}
GEMINI = {"promptTokenCount": 1000, "candidatesTokenCount": 1000, "totalTokenCount": 2000}
GROUNDED = {"groundingMetadata": {"webSearchQueries": ["secret", "another secret"]}}
SEARCH = {"type": "tool-result", "toolCallId": "ws_1", "providerExecuted": True, "output": {"text": "secret"}}
ESTIMATED = [{"model": "claude-opus-4-8", "usage": CHAT | {"speed": "fast", "cost": 0.03}}]
ITERATIONS = [{"type": kind, "input_tokens": 500, "output_tokens": 500} for kind in ("compaction", "message")]
CLAUDE = {"model": HAIKU, "usage": {"input_tokens": 1000, "output_tokens": 1000}}
ARN = "arn:aws:bedrock:us-east-1:1:"


def turn(prompt, **more):
    spoken = [{"modality": "AUDIO", "tokenCount": 1000}]
    counts = {"promptTokenCount": prompt, "responseTokenCount": 1000, "totalTokenCount": prompt + 1000}
    return {"usageMetadata": {**counts, "responseTokensDetails": spoken, **more}}


def from_google(**metadata):
    return {"usage": SDK, "providerMetadata": {"google": metadata}}


# Name: (model, response, cost). Each has 1,000 tokens of input and of output, unless it says otherwise.
EXACT = {
    # 10 + 50
    "LiteLLM's estimate gives way": ("anthropic/claude-opus-4-8", ESTIMATED, "0.06"),
    "OpenRouter's charge stays": ("openai/gpt-4o", {"model": "openai/gpt-4o", "usage": CHAT | {"cost": 7}}, "7"),
    # 1 + 5
    "LiteLLM's compaction": (HAIKU, {"usage": CHAT | {"iterations": ITERATIONS}}, "0.006"),
    # 0.3 + 2.5, and one grounded request at 35
    "LiteLLM's grounding": (
        "gemini/gemini-2.5-flash",
        {"usage": CHAT | {"prompt_tokens_details": {"web_search_requests": 2}}},
        "0.0378",
    ),
    # 2 + 8, 500 of reasoning at 3 and a search at 5
    "LiteLLM's deep research": (
        "perplexity/sonar-deep-research",
        {"usage": CHAT | {"num_search_queries": 1, "completion_tokens_details": {"reasoning_tokens": 500}}},
        "0.0165",
    ),
    # 2 + 8
    "deep research that made no search": (
        "perplexity/sonar-deep-research",
        {"usage": CHAT | {"num_search_queries": 0}},
        "0.01",
    ),
    # 1 + 1, and the request at 12
    "LiteLLM's name for Sonar": ("perplexity/sonar", {"usage": CHAT}, "0.014"),
    # 5 + 32
    "LiteLLM's images": ("gpt-image-1.5", {"usage": CHAT}, "0.037"),
    # 0.125 + 1
    "AI SDK, flex": ("gpt-5-mini", {"usage": SDK, "providerMetadata": {"openai": {"serviceTier": "flex"}}}, "0.001125"),
    # 0.5 + 3, and two searches at 14
    "AI SDK, grounding": (FLASH, from_google(**GROUNDED), "0.0315"),
    # 0.3 + 30
    "AI SDK 5, an image": (
        "gemini-2.5-flash-image",
        from_google(usageMetadata=GEMINI | {"candidatesTokensDetails": [{"modality": "IMAGE", "tokenCount": 1000}]}),
        "0.0303",
    ),
    # 0.75 + 12, and two searches at 14
    "Live's grounding": (LIVE, [{"serverContent": GROUNDED}, turn(1000)], "0.04075"),
    # 0.75 + 12, and 200 of thoughts at 4.5
    "Live's thoughts": (LIVE, turn(1000, thoughtsTokenCount=200), "0.01365"),
    # 3,000 at 0.75 and 2,000 at 12
    "Live's turns with no end": (LIVE, [turn(1000), turn(2000)], "0.02625"),
    # 0.25 + 1.5
    "Vertex AI's batch line": (FLASH, {"status": "", "request": {}, "response": {"usageMetadata": GEMINI}}, "0.00175"),
    # 0.2 + 0.6
    "Titan's stream": (
        "amazon.titan-text-express-v1",
        [{"inputTextTokenCount": 1000, "totalOutputTextTokenCount": 1000}],
        "0.0008",
    ),
    # 1 + 5
    "an ARN from a URL": (f"{ARN}inference-profile/global.anthropic.{HAIKU}-v1:0".replace(":", "%3A"), CLAUDE, "0.006"),
    # 10 pages at 3
    "described images": (
        "mistral-ocr-2512",
        {"pages": [{"images": [{"image_annotation": "secret"}]}], "usage_info": {"pages_processed": 10}},
        "0.03",
    ),
    # 100 seconds at 0.36 an hour
    "a length as text": ("whisper-1", {"duration": "100.0"}, "0.01"),
}
# 0.25 + 2, and a search at 10. The Python client never sees these.
STEPS = {
    "a result": (None, {"steps": [{"usage": SDK, "content": [SEARCH], "response": {"modelId": "gpt-5-mini"}}]}),
    "a step": ("gpt-5-mini", {"usage": SDK, "content": [SEARCH], "providerMetadata": {"openai": {}}}),
    "a stream": ("gpt-5-mini", [SEARCH, {"type": "finish-step", "usage": SDK}, {"totalUsage": SDK}]),
}
ONE_HOUR = {"input_tokens": 5, "cache_creation": {"ephemeral_1h_input_tokens": 1000}}
CACHED_AUDIO = {"input_tokens": 1000, "input_token_details": {"audio_tokens": 900, "cached_tokens": 800}}
DOUBTFUL = {
    "audio that is not divided": ("gpt-realtime", {"usage": SDK}),
    "cached audio that is not divided": ("gpt-realtime", {"usage": CACHED_AUDIO}),
    "images that are not divided": ("gemini-2.5-flash-image", {"usageMetadata": GEMINI}),
    "a search model": ("gpt-4o-mini-search-preview", {"usage": CHAT}),
    "deep research with no count of searches": ("perplexity/sonar-deep-research", {"usage": CHAT}),
    "a smaller search": ("perplexity/sonar-pro", {"usage": CHAT | {"search_context_size": "low"}}),
    "no rate for 1 hour": ("claude-sonnet-4@20250514", {"usage": ONE_HOUR}),
    "code interpreter": ("gpt-5-mini", {"usage": CHAT, "output": [{"type": "code_interpreter_call"}]}),
    "a profile behind a gateway": (f"bedrock/converse/{ARN}application-inference-profile/a1", CLAUDE),
    "a name that holds a model's": ("azure/my-o4-mini-test", {"usage": CHAT}),
    "GovCloud": (f"us-gov.anthropic.{HAIKU}-v1:0", CLAUDE),
    "an open model on Azure": ("azure_ai/deepseek-r1", {"usage": CHAT}),
    "a distilled model": ("deepseek-r1-distill-qwen-7b", {"usage": CHAT}),
    "AI SDK 5, Claude by a gateway": ("anthropic/claude-haiku-4.5", {"usage": SDK | {"cachedInputTokens": 5}}),
    "AI SDK 4": ("gpt-5-mini", {"usage": CHAT, "providerMetadata": {"openai": {"cachedPromptTokens": 5}}}),
    "iterations left out": (HAIKU, {"usage": CHAT | {"iterations": ITERATIONS * 2}}),
}


def priced(cases, trim=lambda response: response):
    """The cost of each, and whether it is approximate."""
    Call.objects.all().delete()
    calls = []
    for name, (model, response, *_) in cases.items():
        calls.append({"id": name, "calledAt": "2026-12-19T12:00Z", "model": model, "response": trim(response)})
    assert "secret" not in str([usage_part(call["response"]) for call in calls])
    store(*calls)
    assert not Call.objects.filter(fragment__contains="secret").exists()
    return {call.external_id: (call.cost_usd, call.approximate) for call in Call.objects.all()}


def test_each_has_its_cost_and_no_flag_whole_or_as_the_client_trims_it(catalogue):
    expected = {name: (Decimal(cost), False) for name, (*_, cost) in EXACT.items()}
    assert priced(EXACT) == expected
    assert command("reprice")["updatedCalls"] == 0
    assert Call.objects.get(external_id="LiteLLM's estimate gives way").reported_cost_usd == Decimal("0.03")
    assert_ledger_agrees()
    assert priced(EXACT, usage_part) == expected
    assert priced(STEPS) == dict.fromkeys(STEPS, (Decimal("0.01225"), False))


def test_a_cost_that_we_cannot_be_sure_of_is_approximate(catalogue):
    for found in (priced(DOUBTFUL), priced(DOUBTFUL, usage_part)):
        assert {name: approximate for name, (_, approximate) in found.items()} == dict.fromkeys(DOUBTFUL, True)


def test_repricing_keeps_the_note_of_a_total_that_came_alone(catalogue):
    store({"id": "a", "model": "gpt-4o", "usage": {"totalTokens": 3000}})
    assert command("reprice", "--apply")["updatedCalls"] == 0
    assert Call.objects.get().unread_fields == ["totalTokens"]


def test_a_price_of_your_own_ends_the_doubt(catalogue):
    add_price("my-o4-mini-test", "azure", input="1", output="1")
    add_price("sonar-pro", "perplexity", input="1", output="1", request="6")
    found = priced({name: DOUBTFUL[name] for name in ("a name that holds a model's", "a smaller search")})
    assert sorted(found.values()) == [(Decimal("0.002"), False), (Decimal("0.008"), False)]
