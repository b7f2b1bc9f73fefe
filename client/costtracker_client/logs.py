import logging
from collections.abc import Callable
from functools import lru_cache, wraps
from typing import ParamSpec, TypeVar

from costtracker_client.errors import BudgetExceeded

P = ParamSpec("P")
T = TypeVar("T")

ADVISED_RETRIES = 2

log = logging.getLogger("costtracker_client")


def harmless(function: Callable[P, T]) -> Callable[P, T | None]:
    """A fault in metering is logged, and gives None. Only a refusal reaches the app."""

    @wraps(function)
    def guarded(*args: P.args, **kwargs: P.kwargs) -> T | None:
        try:
            return function(*args, **kwargs)
        except BudgetExceeded:
            raise
        except Exception:
            log.exception("costtracker failed in %s; the app's call is not affected.", function.__qualname__)
            return None

    return guarded


@lru_cache(maxsize=1024)
def warn_once(message: str) -> None:
    log.warning(message)


def check_retries(name: str, max_retries: object) -> None:
    if isinstance(max_retries, int) and max_retries > ADVISED_RETRIES:
        warn_once(
            f"{name} has max_retries={max_retries}, so one request can be billed {max_retries + 1} times. "
            f"Keep it at {ADVISED_RETRIES} or below."
        )
