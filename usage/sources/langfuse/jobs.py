"""The job rows of syncs. Each project has its own; a request for several also has one that adds them up."""

from collections import Counter
from collections.abc import Sequence
from datetime import datetime, timedelta
from math import ceil
from typing import Any

from django.db import transaction
from django.db.models import QuerySet
from django.utils import timezone

from usage import values
from usage.diagnostics.tasks import look_for_spikes
from usage.errors import BadInput
from usage.models import Job, LangfuseProject
from usage.period import parse_bound
from usage.sources.langfuse.client import timestamp

SYNC, BACKFILL = "syncLangfuse", "backfillLangfuse"
KINDS = (SYNC, BACKFILL)
COUNTS = ("pages", "requests", "new", "updated", "duplicates", "tracedTwice", "rejected")
FIRST_SYNC = timedelta(days=30)

Range = tuple[datetime, datetime]


def parse_range(first: str | None, last: str | None, fields: tuple[str, str] = ("from", "to")) -> Range:
    """Both ends are inclusive, as in reports. Without `first` the range is 30 days long."""
    now = timezone.now()
    end = min(parse_bound(last, fields[1], end=True), now) if last else now
    start = parse_bound(first, fields[0]) if first else max(end - FIRST_SYNC, values.EARLIEST)
    if start >= end:
        raise BadInput("is in the future" if start >= now else f"is after {fields[1]}", fields[0])
    return start, end


def new_job(projects: Sequence[LangfuseProject], requested_by: str, period: Range | None = None) -> Job:
    """A backfill if it has a period. A sync learns its own when it starts."""
    common = {"kind": BACKFILL if period else SYNC, "requested_by": requested_by, "counts": dict.fromkeys(COUNTS, 0)}
    with transaction.atomic():
        whole = Job.objects.create(**common) if len(projects) > 1 else None
        jobs = [Job(parameters={"project": project.name, "projectId": project.pk}, **common) for project in projects]
        for job in jobs:
            job.parameters |= {"partOf": whole.pk} if whole else {}
            if period:
                set_range(job, *period)
            job.save()
        if whole:
            whole.parameters = {"jobs": [job.pk for job in jobs]}
            whole.save()
    return whole or jobs[0]


def set_range(job: Job, start: datetime, end: datetime) -> None:
    """`done` and `total` count seconds of it. Langfuse keeps milliseconds, so the end is rounded up to one."""
    job.parameters |= {"from": timestamp(start), "to": timestamp(end + timedelta(microseconds=999))}
    start, end = range_of(job)
    job.total = ceil((end - start).total_seconds())


def range_of(job: Job) -> Range:
    return datetime.fromisoformat(job.parameters["from"]), datetime.fromisoformat(job.parameters["to"])


def parts_of(job: Job) -> list[Job]:
    """One for each project."""
    return list(Job.objects.filter(pk__in=job.parameters.get("jobs", [job.pk])).order_by("id"))


def jobs_of(project: LangfuseProject) -> QuerySet[Job]:
    return Job.objects.filter(kind__in=KINDS, parameters__projectId=project.pk).order_by("-id")


def save(job: Job, **changes: Any) -> None:
    for field, value in changes.items():
        setattr(job, field, value)
    with transaction.atomic():
        job.save()
        if whole := job.parameters.get("partOf"):
            _add_up(Job.objects.select_for_update().get(pk=whole))
        look_for_spikes_after(job)


def look_for_spikes_after(job: Job) -> None:
    if job.status == Job.Status.SUCCEEDED:
        transaction.on_commit(look_for_spikes, robust=True)


def finish(job: Job, status: str, error: str = "") -> None:
    job.parameters.pop("resume", None)
    save(job, status=status, error=error, finished_at=timezone.now())


def _add_up(whole: Job) -> None:
    parts = parts_of(whole)
    counts: Counter[str] = Counter()
    for part in parts:
        counts.update({name: part.counts[name] for name in COUNTS})
    whole.counts = dict(counts)
    whole.done, whole.total = sum(part.done for part in parts), sum(part.total or 0 for part in parts) or None
    whole.error = "\n".join(f"{part.parameters['project']}: {part.error}" for part in parts if part.error)
    whole.started_at = whole.started_at or timezone.now()
    statuses = {part.status for part in parts}
    if statuses.isdisjoint(Job.UNFINISHED):
        ends = (Job.Status.FAILED, Job.Status.SUCCEEDED, Job.Status.SKIPPED)
        whole.status, whole.finished_at = next(end for end in ends if end in statuses), timezone.now()
    else:
        whole.status = Job.Status.RUNNING
    whole.save()
