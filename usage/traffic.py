"""Whether the running code serves an application that sends calls, and so must be quick, or is a job."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_is_live: ContextVar[bool] = ContextVar("is_live", default=False)


@contextmanager
def live_traffic() -> Iterator[None]:
    before = _is_live.set(True)
    try:
        yield
    finally:
        _is_live.reset(before)


def is_live() -> bool:
    return _is_live.get()
