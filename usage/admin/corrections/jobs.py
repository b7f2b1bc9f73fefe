"""Every kind of job. One that has a page of its own is shown only there."""

import re
from datetime import timedelta
from decimal import Decimal
from typing import Any

from django.contrib import admin
from django.core.exceptions import PermissionDenied
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.utils.html import format_html
from django.utils.text import Truncator, capfirst

from usage.admin.widgets.pages import ReadOnlyAdmin, render_page, viewed_row
from usage.formatting import UNKNOWN, exact_dollars, grouped
from usage.links import link
from usage.models import Job
from usage.sources.files import jobs as import_jobs
from usage.sources.langfuse import jobs as syncs
from usage.templatetags.page_words import as_asked_for

_WORD_START = re.compile(r"(?<=[a-z])(?=[A-Z])")
_SPELLINGS = {"langfuse": "Langfuse", "api": "API", "usd": "(USD)"}
_TONES: dict[str, str] = {Job.Status.SUCCEEDED: "ct-good", Job.Status.FAILED: "ct-bad", Job.Status.SKIPPED: "ct-muted"}
# What a job keeps for itself, or the page shows as a link.
_NOT_SHOWN = frozenset({"resume", "rules", "projectId", "accountId", "partOf", "jobs", "undoneBy"})
_FIRST_FACTS = ("project", "from", "to", "accepted", *syncs.COUNTS)
_HEADLINE_COUNTS = ("pages", "new", "accepted", "updated", "rejected", "updatedCalls", "calls")


def _words(name: str) -> str:
    words = _WORD_START.sub(" ", name).lower().split()
    return capfirst(" ".join(_SPELLINGS.get(word, word) for word in words))


def window_of(job: Job) -> str:
    ends = [str(job.parameters.get(end) or "…")[:16].replace("T", " ") for end in ("from", "to")]
    return "" if ends == ["…", "…"] else " to ".join(ends)


def duration_of(job: Job) -> str:
    if job.duration is None:
        return UNKNOWN
    seconds = job.duration.total_seconds()
    return f"{seconds:.1f} s" if seconds < 60 else str(timedelta(seconds=round(seconds)))


class KindFilter(admin.SimpleListFilter):
    title = parameter_name = "kind"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, str]]:
        return [(kind, _words(kind)) for kind in Job.objects.order_by("kind").values_list("kind", flat=True).distinct()]

    def queryset(self, request: HttpRequest, queryset: Any) -> Any:
        return queryset.filter(kind=self.value()) if self.value() else queryset


@admin.register(Job)
class JobAdmin(ReadOnlyAdmin):
    list_display = ["job", "state", "subject", "outcome", "created_at", "took"]
    list_display_links = None
    list_filter = [KindFilter, "status"]
    list_select_related = ["backfill"]
    list_per_page = 50
    search_fields = ["parameters__project", "requested_by", "error"]
    ordering = ["-id"]

    def change_view(self, request: HttpRequest, object_id: str, *arguments: Any, **options: Any) -> HttpResponse:
        if request.method == "POST":
            raise PermissionDenied
        job = viewed_row(self, request, object_id)
        if own_page := _backfill_page(job):
            return HttpResponseRedirect(own_page, content=format_html('<a href="{}">This job\'s page</a>', own_page))
        context = _job_context(job)
        if job.kind == import_jobs.KIND and not job.undone_by:
            context["undo"] = link("undo-import", job=job.pk)
        return render_page(request, "usage/corrections/job.html", f"{job}: {_words(job.kind)}", context)

    @admin.display(ordering="id")
    def job(self, job: Job) -> str:
        url = _backfill_page(job) or link("admin:usage_job_change", job.pk)
        return format_html('<a class="ct-link ct-time" href="{}">{}. {}</a>', url, job.pk, _words(job.kind))

    @admin.display(description="status", ordering="status")
    def state(self, job: Job) -> str:
        progress = f" {job.progress:.0%}" if job.status in Job.UNFINISHED and job.progress else ""
        return format_html('<span class="{}">{}{}</span>', _tone(job), job.state, progress)

    @admin.display(description="what (times in UTC)")
    def subject(self, job: Job) -> str:
        if hasattr(job, "backfill") and job.backfill.subject:
            return job.backfill.subject
        if files := job.parameters.get("files"):
            return Truncator(", ".join(files)).chars(80)
        source = job.parameters.get("project") or job.parameters.get("account")
        names = [source, *job.parameters.get("tenants", ())[:3], job.parameters.get("model")]
        return ", ".join(map(str, filter(None, [*names, window_of(job)]))) or "All"

    def outcome(self, job: Job) -> str:
        counts = [f"{_words(name)}: {grouped(job.counts[name])}" for name in _HEADLINE_COUNTS if name in job.counts]
        return (
            Truncator(as_asked_for(job.error, job)).chars(120) or job.wait or ", ".join(counts).capitalize() or UNKNOWN
        )

    @admin.display(description="duration")
    def took(self, job: Job) -> str:
        return duration_of(job)


def _tone(job: Job) -> str:
    return "ct-muted" if job.undone_by else _TONES.get(job.status, "")


def _backfill_page(job: Job) -> str:
    return link("backfill-job", job.pk) if hasattr(job, "backfill") else ""


def _job_context(job: Job) -> dict[str, Any]:
    related = [*job.parameters.get("jobs", ()), *filter(None, [job.parameters.get("partOf")])]
    links = [(f"Job {other}", link("admin:usage_job_change", other)) for other in related]
    if job.undone_by:
        links.append((f"Undone by job {job.undone_by}", link("admin:usage_job_change", job.undone_by)))
    if project_id := job.parameters.get("projectId"):
        links.append(("The project", link("admin:usage_langfuseproject_change", project_id)))
    if account_id := job.parameters.get("accountId"):
        links.append(("The billing account", link("admin:usage_billingaccount_change", account_id)))
    return {
        "job": job,
        "crumbs": [("Jobs", link("admin:usage_job_changelist"))],
        "tone": _tone(job),
        "duration": duration_of(job),
        "parameters": _facts(job.parameters | _file_names(job)),
        "counts": _facts(job.counts),
        "links": links,
        "unfinished": job.status in Job.UNFINISHED,
    }


def _file_names(job: Job) -> dict[str, str]:
    if "files" not in job.parameters:
        return {}
    return {"files": ", ".join(job.parameters["files"])}


def _facts(values: dict[str, Any]) -> list[tuple[str, str]]:
    return [
        (_words(name), _shown(name, value))
        for name, value in (dict.fromkeys(_FIRST_FACTS) | values).items()
        if name not in _NOT_SHOWN and isinstance(value, str | int | Decimal)
    ]


def _shown(name: str, value: str | int | Decimal) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, str):
        return value
    return exact_dollars(Decimal(value)) if name.endswith("Usd") else grouped(value)
