"""Running an async generator from within one of ours."""

import sys
from collections.abc import AsyncGenerator, Awaitable
from typing import Any, Self


class Inner:
    """An async generator that only its outer one closes.

    An event loop that ends closes all the generators it knows of at once. It would close this one a second time, and
    log that as an error, so it is not told of it.
    """

    def __init__(self, generator: AsyncGenerator[Any, Any]) -> None:
        self._generator, self._started = generator, False
        self.athrow, self.aclose = generator.athrow, generator.aclose

    def __aiter__(self) -> Self:
        return self

    def __anext__(self) -> Awaitable[Any]:
        return self.asend(None)

    def asend(self, value: object) -> Awaitable[Any]:
        if self._started:
            return self._generator.asend(value)
        self._started, hooks = True, sys.get_asyncgen_hooks()
        sys.set_asyncgen_hooks(firstiter=None, finalizer=lambda generator: None)
        try:
            return self._generator.asend(value)
        finally:
            sys.set_asyncgen_hooks(*hooks)
