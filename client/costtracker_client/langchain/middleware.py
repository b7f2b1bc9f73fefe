from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from langchain.agents.middleware import AgentMiddleware, ModelRequest, ModelResponse
from langchain_core.tracers.context import register_configure_hook

from costtracker_client.attempt import HasMeter
from costtracker_client.langchain.callback import CostCallback

_enforcing: ContextVar[CostCallback | None] = ContextVar("costtracker_middleware", default=None)
register_configure_hook(_enforcing, inheritable=True)


class BudgetMiddleware(AgentMiddleware):
    """Reserves before each of an agent's model calls, and records it.

    It acts through a callback, so it holds for every retry and fallback wherever it stands among the middleware.
    """

    def __init__(self, tracker: HasMeter) -> None:
        super().__init__()
        self._callback = CostCallback(tracker, enforce_budgets=True)

    def wrap_model_call(self, request: ModelRequest, handler: Callable[[ModelRequest], ModelResponse]) -> ModelResponse:
        with self._enforced():
            return handler(request)

    async def awrap_model_call(
        self, request: ModelRequest, handler: Callable[[ModelRequest], Awaitable[ModelResponse]]
    ) -> ModelResponse:
        with self._enforced():
            return await handler(request)

    @contextmanager
    def _enforced(self) -> Iterator[None]:
        token = _enforcing.set(self._callback)
        try:
            yield
        finally:
            _enforcing.reset(token)
