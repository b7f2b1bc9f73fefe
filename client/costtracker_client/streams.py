"""Reading a response's body as it passes to the SDK, and recording the attempt when the body ends."""

import atexit
import json
import re
import weakref
from collections.abc import AsyncIterator, Iterator
from contextlib import aclosing, closing
from typing import Any

from costtracker_client.attempt import ABORTED, ERROR, OK, Attempt, status_after
from costtracker_client.logs import harmless
from costtracker_client.payload import text_of
from costtracker_client.responses import Part, body_part

_EVENT_END = re.compile(rb"\r\n\r\n|\n\n|\r\r")
_NULL_USAGE = re.compile(rb', ?"usage": ?null(?=[,}])')
_LAST_EVENTS = (
    "message_stop",
    "response.completed",
    "response.incomplete",
    "image_generation.completed",
    "image_edit.completed",
)
_TEXT_EVENTS = ("content_block_delta", "response.output_text.delta", "response.function_call_arguments.delta", "")


def _json_object(text: bytes) -> dict[str, Any]:
    """Empty for anything else, such as a body that was cut short."""
    try:
        value = json.loads(text.decode())
    except ValueError:
        return {}
    return value if isinstance(value, dict) else {}


class Body:
    """A response of one piece."""

    def __init__(self, attempt: Attempt, is_json: bool = True) -> None:
        self._attempt, self._is_json = attempt, is_json
        self._chunks: list[bytes] = []

    def feed(self, chunk: bytes) -> bytes:
        """Returns what the caller is to receive."""
        if self._is_json:
            self._chunks.append(chunk)
        return chunk

    def rest(self) -> bytes:
        """What is still to be passed on when the body has ended."""
        return b""

    @harmless
    def end(self, status: str, cause: str | None = None) -> None:
        body, self._chunks = _json_object(b"".join(self._chunks)), []
        if not body:
            return self._attempt.finish(status, cause)
        status = ERROR if body.get("error") else OK
        return self._attempt.finish(status, response=body_part(body), responseChars=len(text_of(body)))


class Events(Body):
    """Server-sent events. With `hide_usage`, what we asked for and the caller did not is taken out again."""

    def __init__(self, attempt: Attempt, hide_usage: bool) -> None:
        super().__init__(attempt)
        self._hide_usage = hide_usage
        self._unread = bytearray()
        self._parts: dict[str, Part] = {}
        self._chars = 0
        self._outcome: str | None = None
        self._answered = False

    def feed(self, chunk: bytes) -> bytes:
        # An event's end can lie across two chunks.
        position = max(len(self._unread) - 3, 0)
        self._unread += chunk
        ends = [match.end() for match in _EVENT_END.finditer(self._unread, position)]
        passed = [self._passed(bytes(self._unread[start:end])) for start, end in zip([0, *ends], ends, strict=False)]
        del self._unread[: ends[-1] if ends else 0]
        return b"".join(passed) if self._hide_usage else chunk

    def rest(self) -> bytes:
        passed = self._passed(bytes(self._unread))
        return passed if self._hide_usage else b""

    def _passed(self, event: bytes) -> bytes:
        only_usage = self._read(event)
        if not self._hide_usage:
            return event
        return b"" if only_usage else _NULL_USAGE.sub(b"", event)

    @harmless
    def _read(self, event: bytes) -> bool:
        """Whether the event holds usage and nothing else."""
        data = b"\n".join([line[5:] for line in event.splitlines() if line.startswith(b"data:")]).strip()
        if data == b"[DONE]":
            self._outcome = self._outcome or OK
            return False
        body = _json_object(data)
        kind, choices = body.get("type") or "", body.get("choices") or ()
        if part := body_part(body):
            self._keep(kind, part)
        if kind in _TEXT_EVENTS:
            self._chars += len(text_of(body))
        if body.get("error") or kind in ("error", "response.failed"):
            self._outcome = ERROR
        elif kind in _LAST_EVENTS:
            self._outcome = OK
        self._answered = self._answered or any(choice.get("finish_reason") for choice in choices)
        return bool(body.get("usage")) and not (choices or body.get("error"))

    def _keep(self, kind: str, part: Part) -> None:
        """Counts are running totals, so the last event of each kind is enough."""
        earlier = self._parts.get(kind, {})
        if "usage" in earlier and "usage" in part:
            part["usage"] = earlier["usage"] | part["usage"]
        self._parts[kind] = earlier | part

    @harmless
    def end(self, status: str, cause: str | None = None) -> None:
        if self._outcome:
            status, cause = self._outcome, "error event" if self._outcome == ERROR else None
        elif status == OK and not self._answered:
            status, cause = ABORTED, "the stream ended early"
        self._attempt.finish(status, cause, response=list(self._parts.values()), responseChars=self._chars)


class Tap:
    """Stands in for the methods of one httpx response that give its decoded bytes and close it."""

    def __init__(self, response: Any, body: Body) -> None:
        # A cycle would keep a response that the app has dropped open, and unrecorded, until the next collection.
        self._response = weakref.ref(response)
        self._body = body
        self._reading = False
        self._dropped = weakref.finalize(response, body.end, ABORTED)
        _open_taps.add(self)
        vars(response).update({name: getattr(self, name) for name in _TAPPED})

    def _original(self, name: str) -> Any:
        response = self._response()
        return getattr(type(response), name).__get__(response)

    def iter_bytes(self, chunk_size: int | None = None) -> Iterator[bytes]:
        return self._tapped(self._original("iter_bytes")(chunk_size))

    def aiter_bytes(self, chunk_size: int | None = None) -> AsyncIterator[bytes]:
        return self._atapped(self._original("aiter_bytes")(chunk_size))

    def _tapped(self, chunks: Any) -> Iterator[bytes]:
        with self, closing(chunks):
            for chunk in chunks:
                if passed := self._body.feed(chunk):
                    self._reading = False
                    yield passed
                    self._reading = True
            if passed := self._body.rest():
                yield passed

    async def _atapped(self, chunks: Any) -> AsyncIterator[bytes]:
        with self:
            async with aclosing(chunks):
                async for chunk in chunks:
                    if passed := self._body.feed(chunk):
                        self._reading = False
                        yield passed
                        self._reading = True
            if passed := self._body.rest():
                yield passed

    def __enter__(self) -> None:
        self._reading = True

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if error is None:
            self.end(OK)
        else:
            self.end(status_after(error), None if isinstance(error, GeneratorExit) else type(error).__name__)

    def close(self) -> None:
        self._closing("close")()

    def aclose(self) -> Any:
        return self._closing("aclose")()

    def _closing(self, name: str) -> Any:
        original = self._original(name)
        # httpx closes the response from within the last read, before we have seen how that read ends.
        if not self._reading:
            self.end(ABORTED)
        return original

    def end(self, status: str, cause: str | None = None) -> None:
        if not self._dropped.detach():
            return
        if (response := self._response()) is not None:
            for name in _TAPPED:
                vars(response).pop(name, None)
        self._body.end(status, cause)


_TAPPED = ("iter_bytes", "aiter_bytes", "close", "aclose")
_open_taps: "weakref.WeakSet[Tap]" = weakref.WeakSet()


@atexit.register
def _end_open_streams() -> None:
    """Registered after the sender's flush, so it runs before it."""
    for tap in list(_open_taps):
        tap.end(ABORTED)
