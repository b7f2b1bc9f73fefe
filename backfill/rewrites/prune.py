from datetime import date
from pathlib import Path

from django.db.models import QuerySet

from backfill.rewrites import archive_folder
from backfill.rewrites.base import Rewrite, calls_and_cost
from backfill.rewrites.effect import Effect, effect_on
from usage.errors import BadInput
from usage.ledger.history import prune
from usage.ledger.history.regroup import check_finished
from usage.ledger.table import CallTable
from usage.models import Call
from usage.period import midnight, today


class Prune(Rewrite, frozen=True):
    kind = "prune"
    page = "prune"
    title = "Prune old calls"
    description = "Remove the calls before a day. Daily totals, budgets and statements keep their figures."

    before: date
    archive: str = ""
    """The folder that the calls are written to first."""

    @classmethod
    def of(cls, before: date, archive: str = "") -> "Prune":
        if before > today():
            raise BadInput(f"cannot be after today, {today()}, since a pruned day takes no more calls", "before")
        check_finished()
        return cls(before, str(Path(archive).expanduser().resolve()) if archive else "")

    def __str__(self) -> str:
        return f"Prune the calls before {self.before}"

    def calls(self) -> QuerySet[Call]:
        return Call.objects.filter(called_at__lt=midnight(self.before))

    def warnings(self) -> list[str]:
        closed = (
            f"Days before {self.before} keep their totals for good. They take no more calls, from any source, and "
            "cannot be repriced or deleted."
        )
        if self.archive:
            return [closed, f"The calls are first written to {self.archive}."]
        return [closed, "There is no archive folder, so only backups will have these calls."]

    def begin(self, job_id: int) -> None:
        if self.archive:
            archive_folder.prepare(Path(self.archive))
        prune.close_days_before(self.before)

    def apply(self, table: CallTable, call_ids: list[int], job_id: int) -> Effect:
        effect = effect_on(Call.objects.filter(id__in=call_ids))
        if self.archive:
            archive_folder.write(Path(self.archive), call_ids, min(row.first_day for row in effect.rows))
        prune.prune(call_ids)
        return effect

    def conclude(self, job_id: int) -> Effect:
        prune.drop_leftovers()
        return Effect()

    def message(self, effect: Effect, *, dry_run: bool) -> str:
        verb = "Would prune" if dry_run else "Pruned"
        return f"{verb} {calls_and_cost(effect)} from before {self.before}."
