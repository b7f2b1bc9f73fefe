"""Requests that would wait for one another anyway are served together, by whichever thread's turn it is.

A transaction costs about the same for one call as for twenty, and one tenant's transactions take turns.
"""

import threading
import time
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from django.db import connection

from usage.errors import Overloaded

PATIENCE_SECONDS = 5.0
"""A line that has not moved for so long turns requests away, so that it does not take up every thread."""

Request = TypeVar("Request")
Result = TypeVar("Result")


@dataclass(eq=False)
class _Ticket(Generic[Request, Result]):
    request: Request
    done: bool = False
    result: Result | None = None
    """Stays None if the group failed."""
    turned_away: bool = False


class WaitingLine(Generic[Request, Result]):
    """`serve` gives each request's result, in order. It must change nothing if it fails, not even the requests."""

    def __init__(self, serve: Callable[[Sequence[Request]], Sequence[Result]]) -> None:
        self._serve = serve
        self._changed = threading.Condition()
        self._waiting: dict[Hashable, list[_Ticket[Request, Result]]] = {}
        self._served_since: dict[Hashable, float] = {}

    def submit(self, key: Hashable, request: Request) -> Result:
        """Returns once the request has been served, with others of the same key."""
        # Another thread would neither see what this transaction has written, nor roll back with it.
        if connection.in_atomic_block:
            return self._serve([request])[0]
        ticket: _Ticket[Request, Result] = _Ticket(request)
        if group := self._wait_for_turn(key, ticket):
            self._serve_group(key, group)
        if ticket.turned_away:
            raise Overloaded
        if ticket.result is None:
            # Alone, it gets its own answer, and so one bad request fails no other.
            return self._serve([request])[0]
        return ticket.result

    def _wait_for_turn(self, key: Hashable, ticket: _Ticket[Request, Result]) -> list[_Ticket[Request, Result]]:
        """The tickets that this thread must serve. There are none if another thread has served its own."""
        with self._changed:
            self._waiting.setdefault(key, []).append(ticket)
            while not ticket.done and key in self._served_since:
                self._wait(key, ticket)
            if ticket.done:
                return []
            self._served_since[key] = time.monotonic()
            return self._waiting.pop(key)

    def _wait(self, key: Hashable, ticket: _Ticket[Request, Result]) -> None:
        waiting = self._waiting.get(key, [])
        patience = self._served_since[key] + PATIENCE_SECONDS - time.monotonic()
        if ticket not in waiting:
            # It is being served, and may yet be committed.
            self._changed.wait()
        elif patience > 0:
            self._changed.wait(patience)
        else:
            waiting.remove(ticket)
            if not waiting:
                del self._waiting[key]
            raise Overloaded

    def _serve_group(self, key: Hashable, group: list[_Ticket[Request, Result]]) -> None:
        try:
            results = self._serve([ticket.request for ticket in group])
            for ticket, result in zip(group, results, strict=True):
                ticket.result = result
        except Overloaded:
            for ticket in group:
                ticket.turned_away = True
        except Exception:
            if len(group) == 1:
                raise
        finally:
            with self._changed:
                for ticket in group:
                    ticket.done = True
                del self._served_since[key]
                self._changed.notify_all()
