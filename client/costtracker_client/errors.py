"""Refusals: the only exceptions that metering raises into an app."""

import sys
from decimal import Decimal
from functools import cache
from typing import Any, TypeVar

# Each library's retry and fallback layers catch everything but its own base class.
_PASSED_THROUGH = {
    "anthropic": "AnthropicError",
    "langchain_core.exceptions": "ModelError",
    "langgraph.errors": "GraphBubbleUp",
}


class BudgetExceeded(Exception):
    """A call was refused before it reached the provider. The figures are the budget's, where the key may see them."""

    budget_id: int | None = None
    used: Decimal | int | None = None
    held: Decimal | int | None = None
    hard_limit: Decimal | int | None = None
    resets_at: str | None = None
    user_id: str | None = None
    """The user whose budget refused the call, if it was a user's."""
    skill_id: str | None = None
    """The skill whose budget refused the call, if it was a skill's."""

    def __reduce__(self) -> tuple[Any, ...]:
        # A class made by `refusal` cannot be imported, and task queues pickle exceptions.
        return vars(type(self)).get("_plain", type(self)), self.args, vars(self)


class RunCapExceeded(BudgetExceeded):
    """The run has used up the `max_calls` or `max_tokens` of its context."""


class BudgetUnavailable(BudgetExceeded):
    """The budget could not be checked, and the tracker fails closed."""


Refusal = TypeVar("Refusal", bound=BudgetExceeded)


def refusal(kind: type[Refusal], message: str, **figures: object) -> Refusal:
    """An exception of this kind that the libraries in use will neither retry nor replace."""
    loaded = (getattr(sys.modules.get(module), name, None) for module, name in _PASSED_THROUGH.items())
    bases: Any = (kind, *filter(None, loaded))
    error = _combined(bases)(message)
    vars(error).update(figures)
    return error


@cache
def _combined(bases: tuple[type, ...]) -> Any:
    return type(bases[0].__name__, bases, {"_plain": bases[0], "__module__": "costtracker_client"})
