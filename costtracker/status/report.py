from costtracker import __version__
from costtracker.status.checks import Check, run_checks
from costtracker.status.size import Size, disk, measure
from usage.replies import Reply


class Status(Reply):
    ok: bool
    version: str
    checks: list[Check]
    size: Size | None
    """None if the database cannot be asked."""


def current_status() -> Status:
    checks, size = run_checks(), measure()
    if room := disk(size):
        checks.append(room)
    return Status(all(check.ok for check in checks), __version__, checks, size)


def without_database(cause: str) -> Status:
    return Status(False, __version__, [Check("database", False, cause)], size=None)
