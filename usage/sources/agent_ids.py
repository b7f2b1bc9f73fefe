"""The id that joins a coding agent's log with its OpenTelemetry event, where the two share none of the provider's."""

from usage.hashing import fingerprint, in_hex


def joining_id(session: str, *counts: int) -> str:
    """A session's prompt grows with each call, so its counts tell the call.

    Should two calls have the same, each joins one event, since reports from one source are never joined.
    """
    if not session:
        return ""
    return f"counts-{in_hex(fingerprint([session, *counts]))}"
