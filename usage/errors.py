import msgspec


class BadInput(ValueError):
    """Input that we refuse, with the field at fault where there is one."""

    def __init__(self, reason: str, field: str = "") -> None:
        super().__init__(f"{field}: {reason}" if field else reason)
        self.reason = reason
        self.field = field

    def within(self, parent: str) -> "BadInput":
        return type(self)(self.reason, f"{parent}.{self.field}" if self.field else parent)


class TooLarge(BadInput):
    """Input beyond one of the stated limits."""


class NotAllowed(BadInput):
    """Input that a login with more rights could give."""


class JobError(Exception):
    """A job cannot go on. The message says what happened and what to do, and holds no secret."""


def shown(value: object) -> str:
    """A caller's value, short and printable enough to quote in a message."""
    if isinstance(value, dict):
        return "an object"
    if isinstance(value, list | msgspec.Raw):
        return "a list"
    if isinstance(value, str):
        return repr(value if len(value) <= 40 else value[:40] + "…")
    if isinstance(value, int) and abs(value) > 10**40:
        return "a huge number"
    return str(value)[:40]


class Overloaded(Exception):
    """Nothing was done, and the same request may succeed in a moment."""

    def __init__(self) -> None:
        super().__init__("The server is too busy. Send the request again shortly.")
