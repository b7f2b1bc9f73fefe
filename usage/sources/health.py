"""Whether each source's calls are arriving, and recording and listing what we rejected or could not read."""

import logging
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date, datetime, timedelta

from django.db import Error, connection, transaction
from django.db.models import Count, Max, Q, Sum
from django.utils import timezone

from usage.days import day_of, today
from usage.models import Call, IntakeProblem, Job, LangfuseProject, Sighting
from usage.models.calls import Source, Status
from usage.period import midnight
from usage.sources.files.jobs import KIND as IMPORT
from usage.sources.langfuse.jobs import KINDS as SYNCS

LIVE_SOURCES = (Source.API, Source.OTLP, Source.LITELLM, Source.LANGFUSE)
METRICS_UNREAD = (
    "Metrics are not read: calls are counted from spans and from coding agents' events. "
    "To stop sending metrics, set OTEL_METRICS_EXPORTER=none."
)
_MOST_OF_A_KIND = 20
_DOUBTFUL_CALLS_READ = 5000
# The calls have an index for exactly this condition.
_DOUBTFUL = Q(cost_usd=None) | Q(approximate=True)


@dataclass(frozen=True)
class SourceHealth:
    source: Source
    last_call: Call | None
    calls_today: int
    doubtful_today: int
    """Today's calls that succeeded, but have no cost or an approximate one."""


@dataclass(frozen=True)
class Problem:
    source: str
    """Empty for an import, which may hold calls of any source."""
    effect: str
    message: str
    times: int
    last_at: datetime
    key_name: str = ""
    job_id: int | None = None


def source_health() -> list[SourceHealth]:
    """The live sources, and every other that has a call. A call that two sources reported counts for both."""
    day_began = midnight(today())
    calls = Call.objects.filter(source__in=Source.values, called_at__gte=day_began)
    counts = Counter(dict(calls.values_list("source").annotate(calls=Count("*"))))
    last_calls = _last_calls()
    # A joined call is listed under only one of its sources.
    sightings = Sighting.objects.filter(call__called_at__gte=day_began).values_list("source", "call__source")
    for source, listed_under, count in sightings.annotate(calls=Count("*")):
        if source != listed_under:
            counts[source] += count
    doubtful = Call.objects.filter(_DOUBTFUL, called_at__gte=day_began, status=Status.OK)
    doubts = Counter(dict(doubtful.values_list("source").annotate(calls=Count("*"))))
    listed = [*LIVE_SOURCES, *(source for source in Source if source in last_calls and source not in LIVE_SOURCES)]
    return [SourceHealth(source, last_calls.get(source), counts[source], doubts[source]) for source in listed]


def _last_calls() -> dict[str, Call]:
    """Each source's last call. Its `source` is set to that source, even if the call is listed under another."""
    look_ups = """
        SELECT call.id, call.called_at, call.model, call.cost_usd, named.source
        FROM unnest(%s::text[]) named (source), LATERAL (
            (SELECT id FROM usage_call WHERE source = named.source ORDER BY called_at DESC LIMIT 1)
            UNION (SELECT call_id FROM usage_sighting WHERE source = named.source ORDER BY call_id DESC LIMIT 1)
        ) latest JOIN usage_call call ON call.id = latest.id
        ORDER BY call.called_at
    """
    return {call.source: call for call in Call.objects.raw(look_ups, [Source.values])}


def recent_problems() -> list[Problem]:
    since = midnight(first_day_of_problems())
    problems = [*_of_requests(), *_of_jobs(since), *_of_syncs(), *_unread_counts(since)]
    # Metrics come every few seconds and lose no call, so they must not hide a problem that does.
    return sorted(problems, key=lambda problem: (problem.message != METRICS_UNREAD, problem.last_at), reverse=True)


def _of_requests() -> list[Problem]:
    days = IntakeProblem.objects.filter(day__gte=first_day_of_problems())
    rows = days.values_list("source", "effect", "message", "key_name").annotate(Sum("times"), Max("last_at"))
    return [Problem(source, effect, text, times, last_at, key) for source, effect, text, key, times, last_at in rows]


def _of_jobs(since: datetime) -> list[Problem]:
    jobs = Job.objects.filter(kind__in=(IMPORT, *SYNCS), created_at__gte=since, counts__rejected__gt=0)
    problems = []
    for job in jobs.order_by("-id")[:_MOST_OF_A_KIND]:
        source, message = Source.LANGFUSE.value, "A sync rejected some generations."
        if job.kind == IMPORT:
            source, message = "", "An import rejected some rows."
        problems.append(
            Problem(source, Effect.REJECTED, message, job.counts["rejected"], job.created_at, job_id=job.pk)
        )
    return problems


def _of_syncs() -> list[Problem]:
    failing = LangfuseProject.objects.filter(enabled=True).exclude(last_error="")
    return [
        Problem(Source.LANGFUSE, Effect.REFUSED, f"The sync of {name} is failing: {error}", failures, timezone.now())
        for name, error, failures in failing.values_list("name", "last_error", "failures")
    ]


def _unread_counts(since: datetime) -> list[Problem]:
    latest = Call.objects.filter(_DOUBTFUL, called_at__gte=since).order_by("-called_at")[:_DOUBTFUL_CALLS_READ]
    times: Counter[tuple[str, str]] = Counter()
    last_at: dict[tuple[str, str], datetime] = {}
    for source, called_at, fields in latest.values_list("source", "called_at", "unread_fields"):
        for field in fields or ():
            times[source, field] += 1
            last_at.setdefault((source, field), called_at)
    return [
        Problem(source, Effect.UNREAD, f"The count {field} is not one that we know.", count, last_at[source, field])
        for (source, field), count in times.most_common(_MOST_OF_A_KIND)
    ]


logger = logging.getLogger(__name__)

Effect = IntakeProblem.Effect

KEPT_DAYS = 7
MOST_A_DAY = 50
"""The most kinds of problem for each source. Others are counted together, so no sender can make the table large."""
OTHER_KINDS = "Other problems, of too many kinds to list."
_MAX_MESSAGE = 300
# A quoted value may be part of a prompt, or a person's id.
_QUOTED = re.compile(r"""(?<!\w)('(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")""")


def note_problems(source: str, key_name: str, effect: str, messages: Iterable[str]) -> None:
    """Call this once the request's calls are committed. It never raises, or the sender would resend them."""
    times = Counter(map(_without_values, messages))
    if not times:
        return
    try:
        with transaction.atomic():
            _add(source, key_name, effect, times)
    except Error as error:
        logger.warning("A problem with what %s sent was not recorded: %s", source, error)


def withdraw_problem(source: str, key_name: str, message: str) -> None:
    """For a problem that a later request has shown to be none. Like `note_problems`, it never raises."""
    try:
        IntakeProblem.objects.filter(source=source, key_name=key_name, message=message).delete()
    except Error as error:
        logger.warning("A problem with what %s sent was not withdrawn: %s", source, error)


def _without_values(message: str) -> str:
    return _QUOTED.sub("'…'", message)[:_MAX_MESSAGE].replace("\0", "").encode(errors="replace").decode()


def _add(source: str, key_name: str, effect: str, times: Counter[str]) -> None:
    now = timezone.now()
    known = set(IntakeProblem.objects.filter(day=day_of(now), source=source).values_list("message", flat=True))
    listed: Counter[str] = Counter()
    for message, count in times.items():
        if len(known) < MOST_A_DAY:
            known.add(message)
        listed[message if message in known else OTHER_KINDS] += count
    with connection.cursor() as cursor:
        cursor.executemany(
            """
            INSERT INTO usage_intakeproblem AS problem (day, source, key_name, effect, message, times, last_at)
            VALUES (%s, %s, %s, %s, %s, %s, %s)
            ON CONFLICT (day, source, key_name, effect, message)
            DO UPDATE SET times = problem.times + excluded.times, last_at = excluded.last_at
            """,
            [(day_of(now), source, key_name, effect, message, listed[message], now) for message in sorted(listed)],
        )


def first_day_of_problems() -> date:
    return today() - timedelta(days=KEPT_DAYS - 1)


def forget_old_problems() -> int:
    return IntakeProblem.objects.filter(day__lt=first_day_of_problems()).delete()[0]
