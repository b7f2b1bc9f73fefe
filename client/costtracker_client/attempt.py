"""One call, from its admission to its record. The SDK wrapper, the callback and `record` all go through here."""

import inspect
import os
import random
import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cache
from typing import Any, Protocol

from costtracker_client.budgets import Budgets
from costtracker_client.caching import CacheHit
from costtracker_client.conditions import answered_tier
from costtracker_client.errors import BudgetExceeded
from costtracker_client.logs import harmless
from costtracker_client.payload import estimated_tokens, summary_of
from costtracker_client.refusals import fell_back
from costtracker_client.responses import answering_model, body_part, total_tokens
from costtracker_client.scope import RunCap, Scope, label
from costtracker_client.sender import Call, Sender

OK, ERROR, ABORTED, CACHE_HIT = "ok", "error", "aborted", "cacheHit"

_RESERVED_BY = (
    *("tenant", "workspaceId", "userId", "skillId", "caseId", "runId", "tags"),
    *("provider", "model", "serviceTier", "inferenceRegion"),
)
_OUTPUT_LIMITS = (
    *("max_completion_tokens", "max_output_tokens", "max_tokens", "max_new_tokens", "max_gen_len"),
    *("maxOutputTokens", "maxTokens", "maxTokenCount"),
)
# Where Gemini, Converse and Titan nest a request's generation options.
_OPTION_GROUPS = ("generationConfig", "generation_config", "inferenceConfig", "textGenerationConfig")


@dataclass(frozen=True)
class Meter:
    """The parts of a tracker that its integrations use."""

    sender: Sender
    budgets: Budgets
    enforces: bool
    reviewer: Callable[[CacheHit], object] | None
    review_rate: float

    @harmless
    def offer_for_review(self, hit: CacheHit) -> None:
        if self.reviewer and random.random() < self.review_rate:
            self.reviewer(hit)


class HasMeter(Protocol):
    """A Tracker, as seen by the modules that `tracker.py` imports and that so cannot import it."""

    _meter: Meter


def new_id() -> str:
    return os.urandom(16).hex()


def status_after(error: BaseException) -> str:
    """`aborted` where the app gave up on a call that the provider may have gone on with."""
    gave_up = not isinstance(error, Exception) or any("Timeout" in kind.__name__ for kind in type(error).__mro__)
    return ABORTED if gave_up else ERROR


def output_limit(parameters: dict[str, Any]) -> int | None:
    limit = _whole_option(parameters, _OUTPUT_LIMITS)
    if limit is None:
        return None
    return limit * _choices(parameters)


def answers_wanted(parameters: dict[str, Any]) -> int:
    choices = _choices(parameters)
    prompts = parameters.get("prompt")
    # A list of numbers is one prompt, in tokens.
    if isinstance(prompts, list) and prompts and not isinstance(prompts[0], int):
        return choices * len(prompts)
    return choices


def _choices(parameters: dict[str, Any]) -> int:
    return _whole_option(parameters, ("n", "candidateCount")) or 1


def _whole_option(parameters: dict[str, Any], names: tuple[str, ...]) -> int | None:
    for options in (parameters, *map(parameters.get, _OPTION_GROUPS)):
        if isinstance(options, dict):
            for name in names:
                if isinstance(options.get(name), int):
                    return options[name]
    return None


class Attempt:
    def __init__(
        self, meter: Meter, scope: Scope, prompt: object, *, max_output: int | None = None, **fields: object
    ) -> None:
        """`fields` are those of the call that name something: `provider`, `model`, `requestId` and the like."""
        self.meter, self._scope, self.max_output = meter, scope, max_output
        self.enforces = meter.enforces
        self.answers = 1
        self.endpoint = ""
        """Where the call is sent. The same model name can mean another model at another endpoint."""
        meter.sender.prepare()
        self.call: Call = {"id": new_id(), **{key: label(value) for key, value in fields.items() if value}}
        self.call |= scope.fields
        summary = _summary(prompt, scope) if prompt is not None else None
        if summary:
            self.call |= {"promptChars": summary["totalChars"], "payloadSummary": summary}
        elif scope.counts:
            self.call["payloadSummary"] = scope.counts
        self._counted_in: list[RunCap] = []
        self._counted_tokens = 0
        self._reservation: list[str] = []
        """At most one id. Taken with `pop`, so that only one thread settles or releases the reservation."""
        self._asked = False
        self._over = threading.Lock()
        self._pid = os.getpid()
        self._start_clock()

    def _start_clock(self) -> None:
        self._called_at, self._began = time.time(), time.perf_counter()

    def take_over(self, other: "Attempt") -> None:
        """Take the caps and reservation of an outer attempt at the same call, so that neither is taken twice."""
        self._counted_in, other._counted_in = other._counted_in, []
        self._reservation, other._reservation = other._reservation, []
        self._asked, other._asked = other._asked, False

    def admit(self) -> None:
        """Raises if a cap or a budget refuses the call."""
        self.count()
        if self.enforces:
            self.reserve()

    async def admit_async(self) -> None:
        self.count()
        if not self.enforces:
            return
        # Every async SDK requires anyio, which runs on trio as well as asyncio.
        from anyio import to_thread

        try:
            await to_thread.run_sync(self.reserve, **_abandon_on_cancel(to_thread.run_sync))
        except BaseException:
            self.withdraw()
            raise

    def count(self) -> None:
        """Count the call against its run's caps. Raises if one has been reached."""
        try:
            for cap in self._scope.caps:
                if cap not in self._counted_in:
                    cap.take_call()
                    self._counted_in.append(cap)
        except BudgetExceeded:
            self.withdraw()
            raise

    @harmless
    def reserve(self) -> None:
        """Ask the server for a reservation and wait. Raises if it refuses."""
        if self._asked:
            return
        self._asked = True
        try:
            reservation = self.meter.budgets.reserve(self._estimate())
        except BudgetExceeded:
            self.withdraw()
            raise
        self._start_clock()
        if reservation:
            self._reservation.append(reservation)
        if self._over.locked():
            # The caller was cancelled while we waited.
            self._release()

    def _estimate(self) -> dict[str, Any]:
        estimate = {key: value for key, value in self.call.items() if key in _RESERVED_BY}
        if "model" in estimate:
            estimate["model"] = self.meter.budgets.model_behind(self.endpoint, estimate["model"])
        estimate["inputTokens"] = estimated_tokens(self.call.get("promptChars", 0))
        if self.max_output is not None:
            estimate["maxOutputTokens"] = self.max_output
        return estimate

    def withdraw(self) -> None:
        """Give back the caps and the reservation, when no call was made or it is recorded elsewhere."""
        if self._over.acquire(blocking=False):
            for cap in self._counted_in:
                cap.add(calls=-1)
            self._release()

    def _release(self) -> None:
        if reservation := self._take_reservation():
            self.meter.budgets.release(reservation)

    def _take_reservation(self) -> str | None:
        try:
            return self._reservation.pop()
        except IndexError:
            return None

    def identify(self, response_id: str | None) -> None:
        """The response's id lets the server match this call with another source's report of it."""
        if response_id:
            self.call["responseId"] = label(response_id)

    def see_headers(self, headers: Mapping[str, Any]) -> None:
        if tier := answered_tier(headers):
            self.call["serviceTier"] = tier

    def see(self, event: dict[str, Any]) -> None:
        """Is given the response's body, or each of its events. Only a background response needs them."""

    @harmless
    def finish(self, status: str, cause: str | None = None, **fields: object) -> None:
        """Record the call, unless the attempt has already ended. `fields` override what was measured."""
        # A forked process inherits its parent's open streams.
        if self._pid != os.getpid() or not self._over.acquire(blocking=False):
            return
        if reservation := self._take_reservation():
            self.call["reservationId"] = reservation
        self._send(self._record(status, cause, fields))

    def _record(self, status: str, cause: str | None, fields: dict[str, object]) -> Call:
        measured = {
            "status": status,
            "calledAt": datetime.fromtimestamp(self._called_at, UTC),
            "latencyMs": round(1000 * (time.perf_counter() - self._began)),
            "metadata": {**self._scope.metadata, "error": cause} if cause else self._scope.metadata or None,
        }
        call = {key: value for key, value in (self.call | measured | fields).items() if value is not None}
        if status == CACHE_HIT:
            # A cache hit's response id belongs to the original call.
            call.pop("responseId", None)
        return call

    def _send(self, call: Call) -> None:
        """A call that is sent again adds only its new tokens to the caps."""
        self._remember_model(call)
        self.meter.sender.put(call)
        if not self._scope.caps:
            return
        tokens = _tokens(call)
        for cap in self._scope.caps:
            cap.add(calls=cap not in self._counted_in, tokens=tokens - self._counted_tokens)
        self._counted_in, self._counted_tokens = list(self._scope.caps), tokens

    def _remember_model(self, call: Call) -> None:
        response = call.get("response")
        # A fallback model answers for this request alone, and must not set the next one's estimate.
        if call["status"] == CACHE_HIT or "model" not in call or fell_back(response):
            return
        if answered := answering_model(response):
            self.meter.budgets.remember_model(self.endpoint, str(call["model"]), answered)

    def fail(self, error: BaseException, **fields: object) -> None:
        # Only the error's class is sent, since its message can quote the prompt.
        self.finish(status_after(error), type(error).__name__, **fields)

    def __enter__(self) -> None:
        """An exception in the block ends the attempt."""

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if error is not None:
            self.fail(error)


_summary = harmless(summary_of)


@cache
def _abandon_on_cancel(run_sync: Callable[..., Any]) -> dict[str, Any]:
    """Before anyio 4.1 the option had another name."""
    if "abandon_on_cancel" in inspect.signature(run_sync).parameters:
        return {"abandon_on_cancel": True}
    return {"cancellable": True}


def _tokens(call: Call) -> int:
    """A call that reports no usage counts by its estimate, or a loop of them would never reach a cap."""
    if call["status"] == CACHE_HIT:
        return 0
    reported = total_tokens(call.get("response")) or total_tokens(body_part({"usage": call.get("usage")}))
    if reported or call["status"] == ERROR:
        return reported
    return estimated_tokens(call.get("promptChars", 0) + call.get("responseChars", 0))
