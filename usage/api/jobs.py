from datetime import datetime
from typing import Any

from django.urls import path, reverse
from drf_spectacular.utils import OpenApiParameter, extend_schema
from rest_framework.exceptions import NotFound
from rest_framework.request import Request
from rest_framework.response import Response

from usage import values
from usage.api.base import ApiView
from usage.api.paging import Page, page_of
from usage.api.schema import PAGING, schema_of
from usage.models import Job
from usage.models.keys import KeyScope
from usage.replies import Reply


class JobReply(Reply):
    id: int
    url: str
    kind: str
    status: str
    progress: float | None
    done: int
    total: int | None
    parameters: dict[str, Any]
    counts: dict[str, Any]
    error: str | None
    requested_by: str
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None
    duration_seconds: float | None
    waiting_for: str | None = None
    waiting_until: datetime | None = None


def job_reply(job: Job) -> JobReply:
    own: dict[str, Any] = {
        "url": reverse("api-job", args=[job.pk]),
        "waiting_for": job.waiting_for if job.wait else None,
        "waiting_until": job.waiting_until if job.wait else None,
        "error": job.error or None,
        "duration_seconds": None if job.duration is None else job.duration.total_seconds(),
    }
    return JobReply(*(own[name] if name in own else getattr(job, name) for name in JobReply.__struct_fields__))


def accepted(job: Job) -> Response:
    reply = job_reply(job)
    return Response(reply, status=202, headers={"Location": reply.url})


class JobsView(ApiView):
    read_scope = KeyScope.ADMIN
    read_permission = "usage.view_job"

    @extend_schema(
        operation_id="jobs_list",
        summary="List jobs, newest first",
        parameters=[OpenApiParameter("kind"), OpenApiParameter("status", enum=Job.Status.values), *PAGING],
        responses={200: schema_of(Page[JobReply])},
    )
    def get(self, request: Request) -> Response:
        status = self.choice("status", Job.Status.values)
        chosen = {"status": status, "kind": values.optional("kind", values.name, self.param("kind"))}
        jobs = Job.objects.filter(**{field: value for field, value in chosen.items() if value})
        return Response(page_of(request, jobs, ("-id",), lambda page: list(map(job_reply, page))))


class JobView(ApiView):
    read_scope = KeyScope.ADMIN
    read_permission = "usage.view_job"

    @extend_schema(summary="A job's status, progress and counts", responses={200: schema_of(JobReply)})
    def get(self, request: Request, id: int) -> Response:
        if job := Job.objects.filter(pk=id).first():
            return Response(job_reply(job))
        raise NotFound("There is no such job.")


urlpatterns = [path("jobs", JobsView.as_view()), path("jobs/<int:id>", JobView.as_view(), name="api-job")]
