"""Metering and budgets for LangChain. Importing this starts following the process's LangChain runs."""

from typing import TYPE_CHECKING, Any

from costtracker_client.langchain.callback import CostCallback

if TYPE_CHECKING:
    from costtracker_client.langchain.middleware import BudgetMiddleware

__all__ = ["BudgetMiddleware", "CostCallback"]


def __getattr__(name: str) -> Any:
    """The middleware needs the `langchain` package, which an app that has only `langchain-core` lacks."""
    if name != "BudgetMiddleware":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from costtracker_client.langchain.middleware import BudgetMiddleware

    return BudgetMiddleware
