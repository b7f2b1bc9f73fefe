"""A stand-in provider that also speaks Gemini's and Bedrock's protocols, and the real SDKs' clients of it."""

import base64
import json
import struct
import zlib

from tests.client.standins import PIECES, Provider, _messages, sse

GEMINI = "gemini-2.5-flash"
PROFILE = "us.anthropic.claude-haiku-4-5-20251001-v1:0"
LLAMA = "meta.llama3-1-8b-instruct-v1:0"
GEMINI_USAGE = {
    "promptTokenCount": 1000,
    "cachedContentTokenCount": 400,
    "candidatesTokenCount": 150,
    "thoughtsTokenCount": 50,
    "totalTokenCount": 1200,
}
INTERACTION_USAGE = {
    "total_input_tokens": 1000,
    "total_cached_tokens": 400,
    "total_output_tokens": 150,
    "total_thought_tokens": 50,
    "total_tokens": 1200,
}
CONVERSE_USAGE = {"inputTokens": 1000, "outputTokens": 200, "totalTokens": 1200}
EVENT_STREAM = "application/vnd.amazon.eventstream"


class Clouds(Provider):
    def gemini(self, **options):
        from google import genai

        return genai.Client(api_key="none", vertexai=False, http_options={"base_url": self.url, **options})

    def bedrock(self, service="bedrock-runtime", attempts=1, **options):
        import boto3
        from botocore.config import Config

        return boto3.client(
            service,
            endpoint_url=self.url,
            region_name="us-east-1",
            aws_access_key_id="none",
            aws_secret_access_key="none",
            config=Config(retries={"total_max_attempts": attempts, "mode": "standard"}, **options),
        )

    def answer(self, handler, path, request, turn):
        if path.startswith("/model/"):
            return self._bedrock(handler, path, request, turn)
        if path.endswith(":countTokens"):
            return self.whole(handler, {"totalTokens": 7}, turn)
        if path.endswith("/interactions"):
            whole, events = _interaction(request, turn, self.new_id())
        elif path.endswith("enerateContent"):
            whole, events = _content(turn, self.new_id())
        else:
            return super().answer(handler, path, request, turn)
        if request.get("stream") or ":stream" in path:
            return self.stream(handler, list(map(sse, events)), turn)
        return self.whole(handler, whole, turn)

    def _bedrock(self, handler, path, request, turn):
        headers = {"x-amzn-RequestId": self.new_id()}
        if "/converse" in path:
            whole, events = _converse(turn)
        else:
            whole, chunks = _llama(turn) if "llama" in path else self._claude(turn)
            metrics = {"inputTokenCount": 1000, "outputTokenCount": 200, "invocationLatency": 9}
            if "llama" in path:
                headers |= {"x-amzn-bedrock-input-token-count": "1000", "x-amzn-bedrock-output-token-count": "200"}
                chunks[-1]["amazon-bedrock-invocationMetrics"] = metrics
            events = [("chunk", {"bytes": base64.b64encode(json.dumps(chunk).encode()).decode()}) for chunk in chunks]
        if not path.endswith("stream"):
            return self.whole(handler, whole, turn, headers)
        frames = [frame(kind, payload) for kind, payload in events]
        if turn.then == "throttle":
            frames[2:] = [frame("throttlingException", {"message": "slow down"}, "exception")]
        return self.stream(handler, frames, turn, {**headers, "Content-Type": EVENT_STREAM})

    def _claude(self, turn):
        return _messages({"model": "claude-haiku-4-5-20251001"}, turn, self.new_id())


def frame(kind, payload, message_type="event"):
    named = {":message-type": message_type, f":{message_type}-type": kind, ":content-type": "application/json"}
    headers = b"".join(
        bytes([len(name)]) + name.encode() + struct.pack(">BH", 7, len(value)) + value.encode()
        for name, value in named.items()
    )
    content = json.dumps(payload).encode()
    lengths = struct.pack(">II", 16 + len(headers) + len(content), len(headers))
    message = lengths + struct.pack(">I", zlib.crc32(lengths)) + headers + content
    return message + struct.pack(">I", zlib.crc32(message))


def _content(turn, id):
    def response(text, usage, **ending):
        candidate = {"content": {"role": "model", "parts": [{"text": text}]}, **ending}
        return {"responseId": id, "modelVersion": GEMINI, "candidates": [candidate], "usageMetadata": usage}

    return response(turn.text, GEMINI_USAGE, finishReason="STOP"), [
        response(PIECES[0], {"promptTokenCount": 1000, "totalTokenCount": 1000}),
        response(PIECES[1], GEMINI_USAGE, finishReason="STOP"),
    ]


def _interaction(request, turn, id):
    head = {"id": id, "object": "interaction", "model": request["model"]}
    ended = {**head, "status": "completed", "usage": INTERACTION_USAGE}
    steps = [{"type": "model_output", "content": [{"type": "text", "text": turn.text}]}]
    return {**ended, "steps": steps}, [
        {"event_type": "interaction.created", "interaction": {**head, "status": "in_progress"}},
        *({"event_type": "step.delta", "index": 0, "delta": {"type": "text", "text": piece}} for piece in PIECES),
        {"event_type": "interaction.completed", "interaction": ended},
    ]


def _converse(turn):
    message = {"role": "assistant", "content": [{"text": turn.text}]}
    measured = {"usage": CONVERSE_USAGE, "metrics": {"latencyMs": 9}}
    return {"output": {"message": message}, "stopReason": "end_turn", **measured}, [
        ("messageStart", {"role": "assistant"}),
        *(("contentBlockDelta", {"contentBlockIndex": 0, "delta": {"text": piece}}) for piece in PIECES),
        ("messageStop", {"stopReason": "end_turn"}),
        ("metadata", measured),
    ]


def _llama(turn):
    whole = {"generation": turn.text, "prompt_token_count": 1000, "generation_token_count": 200, "stop_reason": "stop"}
    return whole, [{"generation": piece} for piece in PIECES]
