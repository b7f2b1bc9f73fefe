from datetime import timedelta

from django.db import models
from django.utils import timezone

from usage.days import local, zone_name
from usage.models.fields import ExactDecoder, ExactEncoder


class Job(models.Model):
    """One import, sync or change to history: who asked for what, how far it is, and how it ended."""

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
    waiting_for = models.TextField(blank=True, default="", db_default="", help_text="Why it is not going on now.")
    waiting_until = models.DateTimeField(null=True)
    created_at = models.DateTimeField(default=timezone.now)
    started_at = models.DateTimeField(null=True)
    finished_at = models.DateTimeField(null=True)

    class Meta:
        indexes = [models.Index(fields=["kind", "-id"], name="job_kind")]

    def __str__(self) -> str:
        return f"Job {self.pk}"

    @property
    def is_over(self) -> bool:
        return self.status not in self.UNFINISHED

    @property
    def undone_by(self) -> int | None:
        """The id of the job that took this import back."""
        return self.counts.get("undoneBy")

    @property
    def state(self) -> str:
        """Its status, as pages show it."""
        if self.undone_by:
            return "Undone"
        return "Waiting" if self.wait else self.get_status_display()

    @property
    def wait(self) -> str:
        """A sentence on why it waits and until when, or "" if it does not."""
        if self.is_over or not self.waiting_for:
            return ""
        until = f" until {local(self.waiting_until):%Y-%m-%d %H:%M:%S} {zone_name()}" if self.waiting_until else ""
        return f"Job {self.pk} waits{until}, since {self.waiting_for}."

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
