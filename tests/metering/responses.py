"""One call's usage, written the way each provider, stream and SDK writes it."""

import re

PROMPT = "the patient's secret"


def openai_chat(fresh, read, write, answer, thoughts):
    prompt, completion = fresh + read + write, answer + thoughts
    return {
        "id": "resp-1",
        "choices": [{"message": {"content": PROMPT}}],
        "usage": {
            "prompt_tokens": prompt,
            "completion_tokens": completion,
            "total_tokens": prompt + completion,
            "prompt_tokens_details": {"cached_tokens": read, "cache_write_tokens": write, "audio_tokens": None},
            "completion_tokens_details": {"reasoning_tokens": thoughts},
        },
    }


def openai_chat_stream(*counts):
    """From a server that repeats its running totals."""
    early = openai_chat(*counts[:3], 0, 0)
    return [{"id": "resp-1", "choices": [{"delta": {"content": PROMPT}}], "usage": None}, early, openai_chat(*counts)]


def groq_stream(*counts):
    return [
        {"id": "resp-1", "usage": None},
        {"id": "resp-1", "x_groq": {"id": "req", "usage": openai_chat(*counts)["usage"]}},
    ]


def xai(fresh, read, write, answer, thoughts):
    body = openai_chat(fresh, read, write, answer, thoughts)
    body["usage"]["completion_tokens"] = answer
    return body


def openai_responses(fresh, read, write, answer, thoughts):
    return {
        "id": "resp-1",
        "instructions": PROMPT,
        "metadata": {"model": PROMPT},
        "output": [{"type": "message", "content": [{"text": PROMPT}]}],
        "usage": {
            "input_tokens": fresh + read + write,
            "output_tokens": answer + thoughts,
            "input_tokens_details": {"cached_tokens": read, "cache_write_tokens": write},
            "output_tokens_details": {"reasoning_tokens": thoughts},
        },
    }


def openai_responses_stream(*counts):
    return [
        {"type": "response.created", "response": {"id": "resp-1", "usage": None}},
        {"type": "response.output_text.delta", "delta": PROMPT},
        {"type": "response.completed", "response": openai_responses(*counts)},
    ]


def anthropic(fresh, read, write, answer, thoughts):
    return {
        "id": "resp-1",
        "content": [{"type": "text", "text": PROMPT}],
        "usage": {
            "input_tokens": fresh,
            "cache_read_input_tokens": read,
            "cache_creation_input_tokens": write,
            "output_tokens": answer + thoughts,
            "server_tool_use": None,
        },
    }


def anthropic_stream(fresh, read, write, answer, thoughts):
    return [
        {"type": "message_start", "message": anthropic(fresh, read, write, 1, 0)},
        {"type": "content_block_delta", "delta": {"text": PROMPT}},
        {"type": "message_delta", "usage": {"output_tokens": 2}},
        {"type": "message_delta", "usage": {"input_tokens": None, "output_tokens": answer + thoughts}},
        {"type": "message_stop"},
    ]


def bedrock(fresh, read, write, answer, thoughts):
    usage = {"inputTokens": fresh, "cacheReadInputTokens": read, "cacheWriteInputTokens": write}
    total = fresh + read + write + answer + thoughts
    return {
        "output": {"message": {"content": [{"text": PROMPT}]}},
        "usage": {**usage, "outputTokens": answer + thoughts, "totalTokens": total},
    }


def bedrock_stream(*counts):
    return [{"contentBlockDelta": {"delta": {"text": PROMPT}}}, {"metadata": {"usage": bedrock(*counts)["usage"]}}]


def langchain(fresh, read, write, answer, thoughts):
    return {
        "id": "lc_run--1",
        "content": PROMPT,
        "response_metadata": {"id": "resp-1"},
        "usage_metadata": {
            "input_tokens": fresh + read + write,
            "output_tokens": answer + thoughts,
            "input_token_details": {"cache_read": read, "cache_creation": write},
            "output_token_details": {"reasoning": thoughts},
        },
    }


def langchain_stream(fresh, read, write, answer, thoughts):
    """Chunks are deltas: the input in the first, and the output in the last."""
    return [
        langchain(fresh, read, write, 0, 0),
        {"content": PROMPT, "usage_metadata": None},
        langchain(0, 0, 0, answer, thoughts),
    ]


def langchain_running_totals(*counts):
    return [langchain(*counts[:3], 0, 0), langchain(*counts), langchain(*counts)]


def gemini(fresh, read, write, answer, thoughts):
    return {
        "responseId": "resp-1",
        "candidates": [{"content": {"parts": [{"text": PROMPT}]}}],
        "usageMetadata": {
            "promptTokenCount": fresh + read,
            "cachedContentTokenCount": read or None,
            "candidatesTokenCount": answer,
            "thoughtsTokenCount": thoughts or None,
            "totalTokenCount": fresh + read + answer + thoughts,
        },
    }


def gemini_stream(*counts):
    return [gemini(1, 0, 0, 0, 0), gemini(*counts), {"usageMetadata": {"trafficType": "ON_DEMAND"}}]


def gemini_sdk(*counts):
    return snake_case(gemini(*counts))


def deepseek(fresh, read, write, answer, thoughts):
    usage = {"prompt_cache_hit_tokens": read, "prompt_cache_miss_tokens": fresh}
    return {"usage": {**usage, "prompt_tokens": fresh + read, "completion_tokens": answer + thoughts}}


def mistral(fresh, read, write, answer, thoughts):
    return {"usage": {"prompt_tokens": fresh + read, "num_cached_tokens": read, "completion_tokens": answer + thoughts}}


def _cohere_usage(fresh, answer):
    return {
        "billed_units": {"input_tokens": float(fresh), "output_tokens": float(answer), "search_units": None},
        "tokens": {"input_tokens": fresh + 529, "output_tokens": answer + 2},
    }


def cohere_v1(fresh, read, write, answer, thoughts):
    return {"text": PROMPT, "meta": {**_cohere_usage(fresh, answer + thoughts), "warnings": [PROMPT]}}


def cohere_v1_stream(*counts):
    return [
        {"event_type": "text-generation", "text": PROMPT},
        {"event_type": "stream-end", "response": cohere_v1(*counts)},
    ]


def cohere_v2(fresh, read, write, answer, thoughts):
    return {"message": {"content": [{"text": PROMPT}]}, "usage": _cohere_usage(fresh, answer + thoughts)}


def cohere_v2_stream(*counts):
    return [
        {"type": "message-start", "id": "resp-1"},
        {"type": "message-end", "delta": {"usage": cohere_v2(*counts)["usage"]}},
    ]


def ollama(fresh, read, write, answer, thoughts):
    return {"response": PROMPT, "prompt_eval_count": fresh, "eval_count": answer + thoughts}


def snake_case(value):
    if isinstance(value, dict):
        return {re.sub("([A-Z])", r"_\1", key).lower(): snake_case(item) for key, item in value.items()}
    return [snake_case(item) for item in value] if isinstance(value, list) else value


WITH_WRITES = [
    *(openai_chat, openai_chat_stream, groq_stream, xai, openai_responses, openai_responses_stream),
    *(anthropic, anthropic_stream, bedrock, bedrock_stream, langchain, langchain_stream, langchain_running_totals),
]
WITH_READS = [*WITH_WRITES, gemini, gemini_stream, gemini_sdk, deepseek, mistral]
ALL = [*WITH_READS, cohere_v1, cohere_v1_stream, cohere_v2, cohere_v2_stream, ollama]
