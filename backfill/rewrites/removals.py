"""Undoing an import, and deleting a tenant's calls."""

from datetime import datetime

from django.db.models import Exists, OuterRef, Q, QuerySet

from backfill.rewrites.base import Rewrite, calls_and_cost, tenant_named
from backfill.rewrites.effect import Effect, effect_on
from usage.days import day_of
from usage.errors import BadInput, shown
from usage.formatting import counted
from usage.jobs import runner
from usage.ledger.entry import Entry
from usage.ledger.history.removal import remove_calls, withdraw_reports
from usage.ledger.horizon import kept_calls, kept_from
from usage.ledger.table import CallTable
from usage.models import Call, Job, Sighting, Upload
from usage.models.calls import Source
from usage.period import parse_bound
from usage.sources.files import jobs as import_jobs

_STATEMENTS = "A closed statement does not change: the next one shows the difference as an adjustment."


class Removal(Rewrite, frozen=True):
    """Takes out what some sources reported. A call stays as long as another source reports it too."""

    takes_later_calls = False

    def reports(self) -> dict[str, object]:
        """The column values that select the reports to remove. Empty means that whole calls are removed."""
        raise NotImplementedError

    def within(self) -> QuerySet[Call]:
        return kept_calls()

    def calls(self) -> QuerySet[Call]:
        if not self.reports():
            return self.within()
        return self.within().filter(Q(**self.reports()) | Exists(_sightings().filter(**self.reports())))

    def expected_effect(self) -> Effect:
        return self._effect_on(self.calls())

    def apply(self, table: CallTable, call_ids: list[int], job_id: int) -> Effect:
        effect = self._effect_on(Call.objects.filter(id__in=call_ids))
        if effect.shared_calls:
            withdraw_reports(table, call_ids, self._is_leaving)
        else:
            remove_calls(table, call_ids)
        return effect

    def message(self, effect: Effect, *, dry_run: bool) -> str:
        message = f"{'Would remove' if dry_run else 'Removed'} {calls_and_cost(effect)}."
        if effect.shared_calls:
            shared = counted(effect.shared_calls, "call")
            message += f" {shared} that another source also reported will stay, with that source's figures."
        return message

    def _is_leaving(self, report: Entry) -> bool:
        return all(getattr(report, column) == value for column, value in self.reports().items())

    def _effect_on(self, calls: QuerySet[Call]) -> Effect:
        if not self.reports():
            return effect_on(calls)
        stays = Exists(_sightings().exclude(**self.reports()))
        return effect_on(calls.filter(~stays), calls.filter(stays).count())


def _sightings() -> QuerySet[Sighting]:
    return Sighting.objects.filter(call=OuterRef("pk"))


def _pruned_days(start: datetime | None = None) -> list[str]:
    horizon = kept_from()
    if horizon is None or (start and start >= horizon):
        return []
    return [f"The days before {day_of(horizon)} have been pruned, and keep their totals."]


class UndoImport(Removal, frozen=True):
    kind = "undoImport"
    page = "undo-import"
    title = "Undo an import"
    description = "Remove the calls that an import added."

    import_job: int

    @classmethod
    def of(cls, job_id: int) -> "UndoImport":
        job = Job.objects.filter(pk=job_id).first()
        if job is None:
            raise BadInput(f"There is no job {job_id}. An old job is removed, and can then no longer be undone.")
        if job.kind != import_jobs.KIND:
            raise BadInput(f"Job {job_id} is not an import.")
        # A command that was killed still says that it is running, whereas an upload is taken up again.
        is_upload = Upload.objects.filter(job_id=job_id).exists()
        if job.status in Job.UNFINISHED and (is_upload or runner.is_under_way(import_jobs.ImportWork(job))):
            raise BadInput(f"Import {job_id} has not finished. Undo it once it has.")
        return cls(job_id)

    def __str__(self) -> str:
        return f"Undo import {self.import_job}"

    def reports(self) -> dict[str, object]:
        return {"job_id": self.import_job}

    def conclude(self, job_id: int) -> Effect:
        for undone in imports().filter(pk=self.import_job).select_for_update():
            undone.counts.setdefault("undoneBy", job_id)
            undone.save(update_fields=["counts"])
        return Effect()

    def warnings(self) -> list[str]:
        earlier = "A call that was there before stays, with any change that the import made to it."
        later = "A call that it added goes even if a later file, sync or request of the same source has repeated it."
        return [earlier, later, _STATEMENTS, *_pruned_days()]


def imports() -> QuerySet[Job]:
    return Job.objects.filter(kind=import_jobs.KIND).order_by("-id")


class DeleteCalls(Removal, frozen=True, rename={"first": "from", "last": "to"}):
    kind = "deleteCalls"
    page = "delete-calls"
    title = "Delete calls"
    description = "Remove a tenant's calls, or those of one source or of some days."

    tenant: str
    source: str = ""
    first: str = ""
    last: str = ""

    @classmethod
    def of(cls, tenant: str, source: str = "", first: str = "", last: str = "") -> "DeleteCalls":
        if source and source not in Source.values:
            raise BadInput(f"{shown(source)} is not one of {', '.join(Source.values)}", "source")
        deletion = cls(tenant_named(tenant).slug, source, first.strip(), last.strip())
        start, end = deletion.bounds()
        if start and end and start >= end:
            raise BadInput("is before from", "to")
        return deletion

    def __str__(self) -> str:
        return f"Delete {self._chosen_calls()}"

    def _chosen_calls(self) -> str:
        words = [f"the calls of {self.tenant}"]
        for preposition, value in {"reported by": self.source, "from": self.first, "to": self.last}.items():
            if value:
                words.append(f"{preposition} {value}")
        return " ".join(words)

    def message(self, effect: Effect, *, dry_run: bool) -> str:
        return f"{super().message(effect, dry_run=dry_run)} This covers {self._chosen_calls()}."

    def bounds(self) -> tuple[datetime | None, datetime | None]:
        start = parse_bound(self.first, "from") if self.first else None
        end = parse_bound(self.last, "to", end=True) if self.last else None
        return start, end

    def reports(self) -> dict[str, object]:
        return {"source": self.source} if self.source else {}

    def within(self) -> QuerySet[Call]:
        calls = kept_calls().filter(tenant=tenant_named(self.tenant))
        start, end = self.bounds()
        if start:
            calls = calls.filter(called_at__gte=start)
        if end:
            calls = calls.filter(called_at__lt=end)
        return calls

    def warnings(self) -> list[str]:
        again = "A call that is sent, synced or imported again will be stored again."
        return [again, _STATEMENTS, *_pruned_days(self.bounds()[0])]
