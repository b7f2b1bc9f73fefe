import uuid

from django.db import models
from django.utils import timezone


class Upload(models.Model):
    """A file that waits to be imported. It is in the database because the worker may run on another machine."""

    id = models.UUIDField(primary_key=True, default=uuid.uuid4)
    name = models.TextField()
    uploaded_by = models.TextField()
    created_at = models.DateTimeField(default=timezone.now)
    job_id = models.BigIntegerField(null=True, help_text="The import, once it has been asked for.")
    options = models.JSONField(default=dict)

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return self.name


class UploadPart(models.Model):
    """A piece of an upload, so that no process holds the whole file in memory. Their ids give their order."""

    upload = models.ForeignKey(Upload, models.CASCADE, related_name="parts")
    content = models.BinaryField()

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return f"Part {self.pk}"
