from datetime import timedelta

from django.db import models
from django.utils import timezone

from usage.models.fields import ExactDecoder, ExactEncoder


class Job(models.Model):
    """One sync, backfill or repricing: who asked for what, how far it is, and how it ended."""

    class Status(models.TextChoices):
        QUEUED = "queued"
        RUNNING = "running"
        SUCCEEDED = "succeeded"
        FAILED = "failed"
        SKIPPED = "skipped"

    UNFINISHED = (Status.QUEUED, Status.RUNNING)

    kind = models.CharField(max_length=40)
    status = models.CharField(max_length=10, choices=Status, default=Status.QUEUED)
    parameters = models.JSONField(default=dict)
    requested_by = models.TextField(blank=True, help_text="A name, not a link, so that it outlives the user or key.")
    done = models.BigIntegerField(default=0)
    total = models.BigIntegerField(null=True)
    counts = models.JSONField(default=dict, encoder=ExactEncoder, decoder=ExactDecoder)
    error = models.TextField(blank=True)
    created_at = models.DateTimeField(default=timezone.now)
    started_at = models.DateTimeField(null=True)
    finished_at = models.DateTimeField(null=True)

    class Meta:
        indexes = [models.Index(fields=["kind", "-id"], name="job_kind")]

    def __str__(self) -> str:
        return f"Job {self.pk}"

    @property
    def progress(self) -> float | None:
        """From 0 to 1, if it is known."""
        if self.status == self.Status.SUCCEEDED:
            return 1.0
        return min(self.done / self.total, 1.0) if self.total else None

    @property
    def duration(self) -> timedelta | None:
        return (self.finished_at or timezone.now()) - self.started_at if self.started_at else None

    def start(self) -> None:
        self.status, self.started_at = self.Status.RUNNING, self.started_at or timezone.now()
        self.finished_at, self.error = None, ""
        self.save(update_fields=["status", "started_at", "finished_at", "error"])

    def finish(self, status: str = Status.SUCCEEDED, error: str = "") -> None:
        self.status, self.error, self.finished_at = status, error, timezone.now()
        self.save(update_fields=["status", "error", "finished_at"])
