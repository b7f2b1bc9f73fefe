"""Each integration's spelling of two calls whose true counts are known."""

import json
from pathlib import Path
from types import SimpleNamespace

import pytest
from langchain_openai.chat_models.base import _create_usage_metadata
from langfuse.langchain.CallbackHandler import _parse_usage_model
from msgspec.structs import astuple

from usage.errors import BadInput
from usage.metering import formats
from usage.metering.counts import Counts

# 100 fresh tokens, 9,000 read from the cache, 2,000 written to it, and 50 out.
CLAUDE = Counts(11_100, 50, cache_read=9000, cache_write=2000)
CLAUDE_1H = Counts(11_100, 50, cache_read=9000, cache_write=2000, cache_write_1h=1500)
# 1,000 in, of which 800 are cached, and 200 out, of which 150 are reasoning.
GPT = Counts(1000, 200, cache_read=800, reasoning=150)


def keys(text):
    return {key: int(value) for key, value in (pair.split("=") for pair in text.split())}


def read(usage, **fragment):
    """As a server stores it: where the sender gave no total, it adds up every key."""
    return formats.read({"usage_details": {"total": sum(usage.values()), **usage}, **fragment})


SPELLINGS = {
    "LangChain Anthropic, invoke": (
        "input=100 output=50 cache_read_input_tokens=9000 cache_creation_input_tokens=2000",
        CLAUDE,
    ),
    "LangChain Anthropic, invoke, lifetimes overlap the writes": (
        "input=100 output=50 cache_read_input_tokens=9000 cache_creation_input_tokens=2000 "
        "cache_creation_ephemeral_5m_input_tokens=500 cache_creation_ephemeral_1h_input_tokens=1500",
        CLAUDE_1H,
    ),
    "LangChain Anthropic, stream": ("input=100 output=50 input_cache_read=9000 input_cache_creation=2000", CLAUDE),
    "LangChain Anthropic, stream, lifetimes replace the writes": (
        "input=100 output=50 input_cache_read=9000 input_cache_creation=0 "
        "input_ephemeral_5m_input_tokens=500 input_ephemeral_1h_input_tokens=1500 total=11150",
        CLAUDE_1H,
    ),
    "LangChain OpenAI": ("input=200 input_cache_read=800 input_audio=0 output=50 output_reasoning=150", GPT),
    "OpenAI wrapper": (
        "input=200 input_cached_tokens=800 input_audio_tokens=0 output=30 output_reasoning_tokens=150 "
        "output_accepted_prediction_tokens=15 output_rejected_prediction_tokens=5",
        GPT,
    ),
    "OpenAI wrapper, raw names": ("prompt_tokens=1000 completion_tokens=200 total_tokens=1200", Counts(1000, 200)),
    "raw names with details": ("prompt_tokens=1000 completion_tokens=200 cached_tokens=800 reasoning_tokens=150", GPT),
    "OpenTelemetry": ("input=100 output=50 input_cached_tokens=9000 input_cache_creation=2000", CLAUDE),
    "OpenTelemetry, a suffix passed through": (
        "input=2100 output=50 input_cached_tokens=9000 cache_write.input_tokens=2000",
        CLAUDE,
    ),
    "OpenTelemetry, an older server with the sender's total": (
        "input=11100 output=50 input_cached_tokens=9000 input_cache_creation=2000 total=11150",
        CLAUDE,
    ),
    "pydantic-ai": ("input=11100 output=50 cache_read_tokens=9000 cache_write_tokens=2000", CLAUDE),
    "Vercel, lifetimes add to the writes": (
        "input=100 output=50 input_cached_tokens=9000 input_cache_creation=200 "
        "input_cache_creation_5m=300 input_cache_creation_1h=1500",
        CLAUDE_1H,
    ),
    "Vercel, writes inside the input": ("input=2100 output=50 input_cache_read=9000 input_cache_write=2000", CLAUDE),
    "Vercel, one read under two names": (
        "input=100 output=50 input_cached_tokens=9000 input_cache_read=9000 input_cache_creation=2000",
        CLAUDE,
    ),
    "LiteLLM": (
        "input=2100 output=50 cache_read_input_tokens=9000 cache_creation_input_tokens=2000 total=11150",
        CLAUDE,
    ),
    "Anthropic's own names": (
        "input_tokens=100 output_tokens=50 cache_read_input_tokens=9000 cache_write_tokens=2000",
        CLAUDE,
    ),
    "Gemini in camelCase": (
        "promptTokenCount=1000 candidatesTokenCount=50 cachedContentTokenCount=800 thoughtsTokenCount=150",
        GPT,
    ),
    "text buckets": ("input_text_tokens=200 input_cached_text_tokens=800 output_text=50 reasoning_tokens=150", GPT),
    "a part too large to be inside": ("input=200 cached_tokens=800 output=50 reasoning.output_tokens=150", GPT),
    "reasoning only in the total": ("input=200 input_cache_read=800 output=50 total=1200", GPT),
    "searches are not tokens": ("input=10 output=5 web_search_queries=3", Counts(10, 5, web_searches=3)),
    "audio and images": (
        "input=10 input_audio_tokens=20 input_cached_audio_tokens=5 input_image=7 output=1 output_audio_tokens=2",
        Counts(42, 3, 5, other={"inputAudio": 25, "cacheAudioRead": 5, "inputImage": 7, "outputAudio": 2}),
    ),
}


@pytest.mark.parametrize(("usage", "counts"), SPELLINGS.values(), ids=SPELLINGS)
def test_every_spelling_gives_the_inclusive_counts(usage, counts):
    assert read(keys(usage)).counts == counts


@pytest.mark.parametrize("tier", [None, "flex", "priority"])
@pytest.mark.parametrize("audio", [0, 40])
def test_what_the_real_langchain_handler_sends_for_each_service_tier(tier, audio):
    usage = {
        **keys("prompt_tokens=1000 completion_tokens=200 total_tokens=1200"),
        "prompt_tokens_details": {"cached_tokens": 800, "audio_tokens": audio},
        "completion_tokens_details": {"reasoning_tokens": 150, "audio_tokens": 0},
    }
    reading = read(_parse_usage_model(dict(_create_usage_metadata(usage, tier))))
    assert reading.counts == Counts(1000, 200, 800, reasoning=150, other={"inputAudio": audio} if audio else None)
    assert reading.service_tier == (tier or "")


@pytest.mark.parametrize("details", [(), ("prompt",), ("prompt", "cache", "candidates")])
def test_what_the_real_langchain_handler_sends_for_vertex(details):
    sizes = {"prompt": 1000, "cache": 800, "candidates": 50}
    usage = SimpleNamespace(
        **keys("prompt_token_count=1000 candidates_token_count=50 total_token_count=1200"),
        **keys("cached_content_token_count=800 thoughts_token_count=150"),
        **{f"{name}_tokens_details": [{"modality": 1, "token_count": sizes[name]}] for name in details},
    )
    assert read(_parse_usage_model(usage)).counts == GPT


def test_priority_counts_that_an_older_sdk_zeroed_are_recovered():
    reading = read(keys("input=0 output=0 input_priority=13 output_priority=1"))
    assert (reading.counts, reading.service_tier) == (Counts(13, 1), "priority")


def test_an_overlap_that_the_keys_cannot_show_needs_the_projects_setting():
    usage = keys("input=17903 input_cached_tokens=17817 output=10")
    assert read(usage).counts.input == 35_720
    assert read(usage, input_includes_cache=True).counts == Counts(17_903, 10, cache_read=17_817)
    assert read(keys("input=86 input_cached_tokens=17817"), input_includes_cache=True).counts.input == 17_903


@pytest.mark.parametrize("usage", ["", "input=0 output=0", "total=500", "characters=12"])
def test_keys_that_do_not_say_what_was_used_give_no_counts(usage):
    assert read(keys(usage)).counts is None


def test_an_embeddings_total_is_its_input():
    assert read({"total": 500}, embedding=True).counts == Counts(500, 0)


@pytest.mark.parametrize("value", [-1, "many", 10**30, [1], True])
def test_a_count_that_is_not_one_is_refused_by_name(value):
    with pytest.raises(BadInput, match=r"^input_cache_read: "):
        formats.read({"usage_details": {"input": 1, "input_cache_read": value}})


STORED = json.loads(Path(__file__).with_name("stored_usage.json").read_text())


@pytest.mark.parametrize("case", STORED, ids=lambda case: f"{case['sender']} on {case['langfuse']}")
def test_what_servers_stored_from_real_instrumentations(case):
    reading = formats.read({"usage_details": case["usageDetails"]})
    names = ("inputTokens", "outputTokens", "cacheReadTokens", "cacheWriteTokens", "cacheWrite1hTokens")
    assert astuple(reading.counts)[:5] == tuple(case["usage"].get(name, 0) for name in names)
    assert reading.unread == ()


@pytest.mark.parametrize("usage", [usage for usage, _ in SPELLINGS.values()], ids=SPELLINGS)
@pytest.mark.parametrize("key", ["hologram_tokens", "input_hologram", "outputHologram"])
def test_only_a_key_that_we_do_not_know_is_unread(usage, key):
    assert read(keys(usage)).unread == ()
    assert read(keys(usage) | {key: 7}).unread == (key,)
