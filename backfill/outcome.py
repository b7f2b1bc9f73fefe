"""The reply of a command or a route."""

from msgspec.structs import asdict

from backfill.scope import Scope
from backfill.tally import Tally
from usage.formatting import counted, dollars_beside


class Outcome(Tally, kw_only=True):
    success: bool = True
    message: str
    dry_run: bool
    team_id: str | None
    job_id: int | None
    """The record of what was applied."""

    @classmethod
    def of(cls, tally: Tally, scope: Scope, *, dry_run: bool, job_id: int | None = None) -> "Outcome":
        message = _message(tally, dry_run)
        return cls(**asdict(tally), message=message, dry_run=dry_run, team_id=scope.tenant, job_id=job_id)


def _message(tally: Tally, dry_run: bool) -> str:
    if tally.updated_calls:
        old = dollars_beside(tally.old_cost_usd, tally.new_cost_usd)
        new = dollars_beside(tally.new_cost_usd, tally.old_cost_usd)
        calls = f"{counted(tally.updated_calls, 'call')} in {counted(tally.updated_executions, 'execution')}"
        message = f"{'Would update' if dry_run else 'Updated'} {calls}, from {old} to {new}."
    else:
        message = "Nothing to update."
    if tally.unfixable:
        message += f" {counted(tally.unfixable_calls, 'call')} cannot be fixed."
    return message
