"""One HTTP request of a provider's SDK, and its response, as an attempt."""

import json
import re
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from costtracker_client.attempt import ERROR, OK, Attempt, Meter, new_id, output_limit
from costtracker_client.handover import Handover, take_handover
from costtracker_client.logs import harmless
from costtracker_client.providers import provider_at
from costtracker_client.scope import current_scope
from costtracker_client.streams import Body, Events, Tap

_GENERATES = re.compile(
    r"(/completions|/responses(/compact)?|/v1/messages|:(streamR|r)awPredict|/invoke(-with-response-stream)?)$"
)
_BILLED_OTHERWISE = re.compile(r"/(embeddings|images/(generations|edits)|audio/(speech|transcriptions|translations))$")
_MODEL_IN_PATH = re.compile(r"/models/([^/:]+):|/model/(.+)/invoke|/deployments/([^/]+)/")

# The SDKs number a request's attempts but send nothing that names it. They do retry within one thread or task.
_last_request: ContextVar[tuple[str, Handover | None] | None] = ContextVar("costtracker_request", default=None)


@dataclass
class Wrapping:
    """What `wrap` was told about a client."""

    meter: Meter
    provider: str | None
    stream_usage: bool


class Exchange:
    def __init__(self, wrapping: Wrapping, request: Any, generates: bool) -> None:
        self._wrapping = wrapping
        body = _json_body(request)
        request_id, handover = _request_of(request, generates)
        scope = current_scope.get()
        self.attempt = Attempt(
            wrapping.meter,
            scope.between(handover.defaults, handover.overrides) if handover else scope,
            body or None,
            max_output=output_limit(body) if generates else 0,
            provider=wrapping.provider or provider_at(request.url.host),
            model=body.get("model") or _model_in(request.url.path),
            serviceTier=body.get("service_tier") if body.get("service_tier") in ("flex", "priority") else None,
            requestId=request_id,
        )
        self.enforces = wrapping.meter.enforces or bool(handover and handover.enforces)
        if handover and handover.attempt:
            self.attempt.take_over(handover.attempt)
        self.attempt.count()
        self._asks_for_usage = wrapping.stream_usage and _lacks_stream_usage(request, body)
        self.request = _with_stream_usage(request, body) if self._asks_for_usage else request

    def may_refuse_usage(self, response: Any) -> bool:
        return self._asks_for_usage and response.status_code in (400, 422)

    def refuses_usage(self, content: bytes) -> bool:
        """Some OpenAI-compatible servers reject the option that we added. The request then goes again as it was."""
        if b"stream_options" not in content and b"include_usage" not in content:
            return False
        self._asks_for_usage = self._wrapping.stream_usage = False
        return True

    @harmless
    def observe(self, response: Any, streamed: bool) -> None:
        if not response.is_success:
            return self.attempt.finish(ERROR, f"HTTP {response.status_code}")
        kind = response.headers.get("content-type", "")
        if "text/event-stream" in kind:
            body: Body = Events(self.attempt, hide_usage=self._asks_for_usage)
        else:
            body = Body(self.attempt, is_json=not kind.startswith(("audio/", "application/vnd.amazon")))
        if streamed and (isinstance(body, Events) or not response.is_closed):
            Tap(response, body)
            return None
        body.feed(response.content)
        return body.end(OK)


@harmless
def exchange_for(wrapping: Wrapping, request: Any) -> Exchange | None:
    """None for a request that costs nothing, such as listing models or counting tokens."""
    path = request.url.path
    generates = bool(_GENERATES.search(path))
    if request.method != "POST" or not (generates or _BILLED_OTHERWISE.search(path)):
        return None
    return Exchange(wrapping, request, generates)


def _json_body(request: Any) -> dict[str, Any]:
    return json.loads(request.content) if "json" in request.headers.get("content-type", "") else {}


def _request_of(request: Any, generates: bool) -> tuple[str, Handover | None]:
    last = _last_request.get()
    if last is None or request.headers.get("x-stainless-retry-count", "0") == "0":
        # A semantic cache embeds the prompt after its model run has started, and that is not the run's request.
        handover = take_handover() if generates else None
        last = (handover.request_id if handover else new_id(), handover)
        _last_request.set(last)
    return last


def _model_in(path: str) -> str | None:
    """Vertex, Bedrock and Azure name it there."""
    found = _MODEL_IN_PATH.search(path)
    return "".join(found.groups("")) if found else None


def _lacks_stream_usage(request: Any, body: dict[str, Any]) -> bool:
    if not (body.get("stream") and request.url.path.endswith("/completions")):
        return False
    signed = request.headers.get("authorization", "").startswith("AWS4")
    return not (signed or (body.get("stream_options") or {}).get("include_usage"))


def _with_stream_usage(request: Any, body: dict[str, Any]) -> Any:
    if "stream_options" in body:
        options = {**(body["stream_options"] or {}), "include_usage": True}
        content = json.dumps({**body, "stream_options": options}).encode()
    else:
        # Spares encoding a long prompt again.
        content = request.content.rstrip()[:-1] + b',"stream_options":{"include_usage":true}}'
    # With `stream`, httpx does not work out the headers again. The types are those of httpx or httpx2, as the SDK's.
    stream = type(request.stream)(content)
    asking = type(request)(
        request.method, request.url, headers=request.headers, stream=stream, extensions=request.extensions
    )
    asking.headers["Content-Length"] = str(len(asking.read()))
    return asking
