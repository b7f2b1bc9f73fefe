"""The formats beyond chat, as bodies and streams, each with the counts that it means."""

import base64
import json

from tests.metering.responses import PROMPT
from usage.metering.counts import Counts


def modalities(count="tokenCount", **tokens):
    return [{"modality": name, count: number} for name, number in tokens.items()]


def realtime(id):
    inputs = {"text_tokens": 400, "audio_tokens": 600, "cached_tokens": 300}
    inputs["cached_tokens_details"] = {"text_tokens": 100, "audio_tokens": 200}
    usage = {"total_tokens": 1800, "input_tokens": 1000, "output_tokens": 800, "input_token_details": inputs}
    usage["output_token_details"] = {"text_tokens": 100, "audio_tokens": 700}
    return {"type": "response.done", "event_id": "e", "response": {"id": id, "usage": usage}}


def live_turn(prompt):
    usage = {"promptTokenCount": prompt, "responseTokenCount": 50, "totalTokenCount": prompt + 50}
    usage |= {"promptTokensDetails": modalities(TEXT=prompt - 40, AUDIO=40)}
    return {"serverContent": {"turnComplete": True}, "usageMetadata": usage | {"responseTokensDetails": AUDIO_OUT}}


def chunk(event):
    return {"chunk": {"bytes": base64.b64encode(json.dumps(event).encode()).decode()}}


AUDIO_OUT = modalities(AUDIO=50)
REALTIME = Counts(1000, 800, 300, other={"inputAudio": 600, "cacheAudioRead": 200, "outputAudio": 700})
IMAGE_USAGE = {
    "input_tokens": 60,
    "input_tokens_details": {"text_tokens": 10, "image_tokens": 50},
    "output_tokens": 4000,
    "total_tokens": 4060,
}
IMAGE = Counts(60, 4000, other={"inputImage": 50, "outputImage": 4000})
IMAGE_EVENT = {"type": "image_generation.completed", "b64_json": PROMPT, "created_at": 1, "usage": IMAGE_USAGE}
IMAGE_EVENT |= {"background": "auto", "output_format": "png", "quality": "low", "size": "auto"}
HEARD = {"type": "tokens", "input_tokens": 110, "output_tokens": 20, "total_tokens": 130}
HEARD["input_token_details"] = {"text_tokens": 10, "audio_tokens": 100}
BATCH_USAGE = {"input_tokens": 900, "output_tokens": 90, "total_tokens": 990}
BATCH_USAGE |= {"input_tokens_details": {"cached_tokens": 100}, "output_tokens_details": {"reasoning_tokens": 9}}
BATCH = {"id": "batch_1", "object": "batch", "completion_window": "24h", "created_at": 1, "endpoint": "/v1/responses"}
BATCH |= {"input_file_id": "f", "status": "completed", "usage": BATCH_USAGE}
BATCH["request_counts"] = {"completed": 3, "failed": 0, "total": 3}
CLAUDE_USAGE = {"input_tokens": 10, "output_tokens": 5, "cache_read_input_tokens": 900}
CLAUDE_USAGE |= {
    "cache_creation_input_tokens": 90,
    "server_tool_use": {"web_search_requests": 2, "web_fetch_requests": 1},
}
CLAUDE_USAGE["cache_creation"] = {"ephemeral_5m_input_tokens": 30, "ephemeral_1h_input_tokens": 60}
CLAUDE = Counts(1000, 5, 900, 90, 60, web_searches=2)
MESSAGE = {"id": "msg_1", "type": "message", "role": "assistant", "model": "claude-x", "usage": CLAUDE_USAGE}
MESSAGE["content"] = [{"type": "text", "text": PROMPT}]
METRICS = {"inputTokenCount": 10, "outputTokenCount": 5, "invocationLatency": 800, "firstByteLatency": 90}
INTERACTION_USAGE = {
    "total_input_tokens": 100,
    "total_tool_use_tokens": 20,
    "total_cached_tokens": 30,
    "total_output_tokens": 8,
    "total_thought_tokens": 2,
    "total_tokens": 130,
    "grounding_tool_count": [{"type": "google_search", "count": 3}],
    "input_tokens_by_modality": modalities("tokens", text=60, audio=40),
}
INTERACTION = {"id": "v1_a", "model": "gemini-3-flash", "status": "completed", "usage": INTERACTION_USAGE}
INTERACTED = Counts(120, 10, 30, reasoning=2, web_searches=3, other={"inputAudio": 40})
VERCEL_5 = {"inputTokens": 10, "outputTokens": 5, "totalTokens": 15, "cachedInputTokens": 900}
FROM_CLAUDE = {"anthropic": {"cacheCreationInputTokens": 90, "usage": CLAUDE_USAGE}}
VERCEL_6 = {
    "inputTokens": 1000,
    "outputTokens": 5,
    "totalTokens": 1005,
    "cachedInputTokens": 900,
    "inputTokenDetails": {"noCacheTokens": 10, "cacheReadTokens": 900, "cacheWriteTokens": 90},
    "outputTokenDetails": {"textTokens": 5},
}
STEP = {"usage": VERCEL_6 | {"raw": CLAUDE_USAGE}, "response": {"id": "msg_1", "modelId": "claude-x"}}
TWO_STEPS = {"inputTokens": 2000, "outputTokens": 10, "totalTokens": 2010, "cachedInputTokens": 1800}
TWO_STEPS["inputTokenDetails"] = {"noCacheTokens": 20, "cacheReadTokens": 1800, "cacheWriteTokens": 180}
LITELLM = {"prompt_tokens": 1000, "completion_tokens": 5, "total_tokens": 1005, "cache_read_input_tokens": 900}
LITELLM |= {"cache_creation_input_tokens": 90, "server_tool_use": {"web_search_requests": 2}}
LITELLM["prompt_tokens_details"] = {"cached_tokens": 900, "text_tokens": 10, "cache_creation_tokens": 90}
LITELLM["prompt_tokens_details"]["cache_creation_token_details"] = CLAUDE_USAGE["cache_creation"]
RESEARCH = {"prompt_tokens": 100, "completion_tokens": 30, "total_tokens": 130, "citation_tokens": 80}
RESEARCH |= {"num_search_queries": 20, "reasoning_tokens": 600, "search_context_size": "low"}
SONAR = {"prompt_tokens": 100, "completion_tokens": 30, "total_tokens": 130, "num_search_queries": 1}
RESEARCHED = Counts(100, 710, reasoning=600, web_searches=20, other={"outputCitation": 80})
VOXTRAL = {"prompt_audio_seconds": 203, "prompt_tokens": 4, "completion_tokens": 635, "total_tokens": 3264}
TRANSCRIBED = Counts(4, 635, other={"inputAudioHour": 203})
EMBEDDING = {"values": [0.5], "statistics": {"token_count": 6, "truncated": False}}

# Name: (response, counts).
SAMPLES = {
    "Realtime": (realtime("resp_1"), REALTIME),
    "Realtime session": (
        [{"type": "session.created", "session": {"instructions": PROMPT}}, realtime("resp_1"), realtime("resp_2")],
        REALTIME + REALTIME,
    ),
    "Images": ({"created": 1, "data": [{"revised_prompt": PROMPT}], "usage": IMAGE_USAGE}, IMAGE),
    "Images stream": ([{"type": "image_generation.partial_image", "b64_json": PROMPT}, IMAGE_EVENT], IMAGE),
    "transcription by length": (
        {"text": PROMPT, "usage": {"type": "duration", "seconds": 89.2}},
        Counts(other={"inputAudioHour": 90}),
    ),
    "transcription by tokens": ({"text": PROMPT, "usage": HEARD}, Counts(110, 20, other={"inputAudio": 100})),
    "transcription stream": (
        [{"type": "transcript.text.delta", "delta": PROMPT}, {"type": "transcript.text.done", "usage": HEARD}],
        Counts(110, 20, other={"inputAudio": 100}),
    ),
    "batch object": (BATCH, Counts(900, 90, 100, reasoning=9)),
    "batch line": (
        {"custom_id": "1", "response": {"body": {"service_tier": "default", "usage": BATCH_USAGE}}},
        Counts(900, 90, 100, reasoning=9),
    ),
    "Anthropic batch line": ({"custom_id": "1", "result": {"type": "succeeded", "message": MESSAGE}}, CLAUDE),
    "Bedrock batch line": ({"recordId": "1", "modelInput": {"prompt": PROMPT}, "modelOutput": MESSAGE}, CLAUDE),
    "InvokeModel stream of Claude": (
        [
            chunk({"type": "message_start", "message": MESSAGE}),
            chunk({"type": "message_delta", "usage": {"output_tokens": 5}}),
            chunk({"type": "message_stop", "amazon-bedrock-invocationMetrics": METRICS}),
        ],
        CLAUDE,
    ),
    "InvokeModel of Llama": (
        {"generation": PROMPT, "prompt_token_count": 10, "generation_token_count": 5},
        Counts(10, 5),
    ),
    "InvokeModel of Titan": ({"inputTextTokenCount": 10, "results": [{"tokenCount": 5}]}, Counts(10, 5)),
    "InvokeModel metrics": ([{"outputs": []}, {"amazon-bedrock-invocationMetrics": METRICS}], Counts(10, 5)),
    "Live": (live_turn(100), Counts(100, 50, other={"inputAudio": 40, "outputAudio": 50})),
    "Live session": (
        [{"setupComplete": {}}, live_turn(100), {"serverContent": {"modelTurn": {}}}, live_turn(200)],
        Counts(300, 100, other={"inputAudio": 80, "outputAudio": 100}),
    ),
    "Interactions": (INTERACTION, INTERACTED),
    "Interactions stream": (
        [
            {"event_type": "step.stop", "index": 0, "usage": {"total_input_tokens": 100, "total_tokens": 100}},
            {"event_type": "interaction.completed", "interaction": INTERACTION},
        ],
        INTERACTED,
    ),
    "Gemini embedding": (
        {"usageMetadata": {"promptTokenCount": 12, "promptTokenDetails": modalities(IMAGE=12)}},
        Counts(12, other={"inputImage": 12}),
    ),
    "Vertex embeddings": ({"embeddings": [EMBEDDING] * 2, "metadata": {"billableCharacterCount": 40}}, Counts(12)),
    "Vertex predictions": ({"predictions": [{"embeddings": EMBEDDING}]}, Counts(6)),
    "LiteLLM": ({"usage": LITELLM}, CLAUDE),
    "LiteLLM stream": ([{"choices": [{"delta": {"content": PROMPT}}]}, {"usage": LITELLM}], CLAUDE),
    "LangChain with the provider's usage": (
        {"usage_metadata": {"input_tokens": 1000, "output_tokens": 5}, "response_metadata": {"usage": CLAUDE_USAGE}},
        CLAUDE,
    ),
    "AI SDK 5, OpenAI": ({"usage": VERCEL_5 | {"inputTokens": 1000, "totalTokens": 1005}}, Counts(1000, 5, 900)),
    "AI SDK 5, Gemini": (
        {"usage": {"inputTokens": 9, "outputTokens": 5, "reasoningTokens": 20, "totalTokens": 34}},
        Counts(9, 25, reasoning=20),
    ),
    "AI SDK 5, Anthropic": ({"text": PROMPT, "usage": VERCEL_5, "providerMetadata": FROM_CLAUDE}, CLAUDE),
    "AI SDK 5 stream": (
        [{"type": "finish-step", "usage": VERCEL_5, "providerMetadata": FROM_CLAUDE}, {"totalUsage": VERCEL_5}],
        CLAUDE,
    ),
    "AI SDK 6": ({"usage": VERCEL_6}, Counts(1000, 5, 900, 90)),
    "AI SDK 6 of two steps": ({**STEP, "totalUsage": TWO_STEPS, "steps": [STEP, STEP]}, CLAUDE + CLAUDE),
    "AI SDK 6 stream": (
        [
            {"type": "finish-step", **STEP},
            {"type": "finish-step", **STEP, "response": {"id": "msg_2", "modelId": "claude-x"}},
            {"type": "finish", "totalUsage": TWO_STEPS},
        ],
        CLAUDE + CLAUDE,
    ),
    "AI SDK embedding": ({"value": PROMPT, "usage": {"tokens": 7}}, Counts(7)),
    "deep research": ({"usage": RESEARCH}, RESEARCHED),
    "deep research stream": ([{"usage": RESEARCH | {"completion_tokens": 1}}, {"usage": RESEARCH}], RESEARCHED),
    "Sonar's reasoning": (
        {"usage": {**SONAR, "completion_tokens_details": {"reasoning_tokens": 20}}},
        Counts(100, 30, reasoning=20, web_searches=1),
    ),
    "Azure's timings": ({"usage": {"prompt_tokens": 9, "latency_checkpoint": {"engine_ttft_ms": 84}}}, Counts(9)),
    "OCR": ({"usage_info": {"pages_processed": 25, "doc_size_bytes": 900}}, Counts(other={"page": 25})),
    "annotated OCR": (
        {"document_annotation": PROMPT, "usageInfo": {"pagesProcessed": 2}},
        Counts(other={"page": 2, "annotatedPage": 2}),
    ),
    "Voxtral": ({"text": PROMPT, "usage": VOXTRAL}, TRANSCRIBED),
    "Voxtral stream": ([{"event": "transcription.done", "data": {"text": PROMPT, "usage": VOXTRAL}}], TRANSCRIBED),
}
