"""Reservations: the one place where the app waits for costtracker."""

import threading
from contextlib import suppress
from time import monotonic
from typing import Any
from urllib.parse import quote

import requests

from costtracker_client.errors import BudgetExceeded, BudgetUnavailable, refusal
from costtracker_client.logs import log, warn_once
from costtracker_client.scope import label
from costtracker_client.sender import Sender
from costtracker_client.server import Server, Unreachable, encoded, problem, reply_of

FIRST_PAUSE, LONGEST_PAUSE = 5.0, 60.0
MAX_MODEL_NAMES = 1000

_FIGURES = {
    "budget_id": "budgetId",
    "used": "used",
    "held": "held",
    "hard_limit": "hardLimit",
    "resets_at": "resetsAt",
    "user_id": "userId",
    "skill_id": "skillId",
}


class Budgets:
    def __init__(self, server: Server, sender: Sender, timeout: float, fail_closed: bool) -> None:
        self._server, self._sender, self._timeout, self._fail_closed = server, sender, timeout, fail_closed
        self._pause = self._ask_at = 0.0
        self._failure = ""
        self._models: dict[tuple[str, str], str] = {}

    def remember_model(self, endpoint: str, name: str, answered: str) -> None:
        """A name such as an Azure deployment's has no price, but the model that answers to it has."""
        if len(self._models) >= MAX_MODEL_NAMES:
            self._models.clear()
        # A Bedrock profile or a gateway's path says more about the price than the bare model in it does.
        if answered == name or f".{answered}" in name or f"/{answered}" in name:
            self._models.pop((endpoint, name), None)
        else:
            self._models[endpoint, name] = label(answered)

    def model_behind(self, endpoint: str, name: str) -> str:
        return self._models.get((endpoint, name), name)

    def reserve(self, estimate: dict[str, Any]) -> str | None:
        """The reservation's id, or None if the call goes ahead unchecked."""
        try:
            response = self._ask_settled(estimate)
        except Unreachable as error:
            return self._unchecked(str(error))
        reply = reply_of(response)
        if response.status_code == 402:
            raise refusal(BudgetExceeded, reply["detail"], **{name: reply.get(key) for name, key in _FIGURES.items()})
        if response.status_code == 201:
            return str(reply["id"])
        warn_once(f"costtracker cannot check the budget of a call ({problem(response)}).")
        return self._unchecked(problem(response))

    def release(self, reservation_id: str) -> None:
        """Release the reservation of a call that was not made. If this fails, the reservation expires."""

        def delete() -> None:
            with suppress(Unreachable):
                self._server.request("DELETE", f"reservations/{quote(reservation_id)}", b"", self._timeout)

        try:
            threading.Thread(target=delete, name="costtracker-release", daemon=True).start()
        except RuntimeError:
            # The interpreter is exiting, or is out of threads.
            delete()

    def _ask_settled(self, estimate: dict[str, Any]) -> requests.Response:
        """Ask, and if refused, flush and ask again: the app's finished calls hold their estimates until sent."""
        unsettled = self._sender.pending
        response = self._ask(estimate)
        # Of a budget that tenants share, a tenant's key is not told what is held.
        refused_for_held = response.status_code == 402 and reply_of(response).get("held") != 0
        if refused_for_held and unsettled and self._sender.flush(self._timeout):
            with suppress(Unreachable):
                return self._ask(estimate)
        return response

    def _ask(self, estimate: dict[str, Any]) -> requests.Response:
        if monotonic() < self._ask_at:
            raise Unreachable(self._failure)
        pause = self._pause
        if pause:
            # Only this call waits to find out whether the server is back.
            self._ask_at = monotonic() + 2 * self._timeout
        try:
            response = self._server.request("POST", "reservations", encoded(estimate), self._timeout)
            expected = {201: "id", 400: "field", 402: "detail"}.get(response.status_code, "")
            if expected not in reply_of(response):
                raise Unreachable(problem(response))
        except Unreachable as error:
            self._stop_asking(str(error), pause)
            raise
        self._pause = self._ask_at = 0.0
        return response

    def _stop_asking(self, failure: str, last_pause: float) -> None:
        """Calls that were waiting together saw the same `last_pause`, so they count as one failure."""
        pause = min(2 * last_pause or FIRST_PAUSE, LONGEST_PAUSE)
        if pause != self._pause or last_pause:
            effect = "are refused" if self._fail_closed else "go ahead unchecked"
            log.warning("costtracker cannot check budgets (%s). Calls %s for %g s.", failure, effect, pause)
        self._pause, self._ask_at, self._failure = pause, monotonic() + pause, failure

    def _unchecked(self, cause: str) -> str | None:
        if self._fail_closed:
            raise refusal(BudgetUnavailable, f"The budget cannot be checked ({cause}), and fail_closed is set.")
        return None
