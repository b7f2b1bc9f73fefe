from django.db import models


class LoginFailures(models.Model):
    """A series of failed logins. It is a row, so that every process sees it."""

    key = models.CharField(primary_key=True, max_length=64, help_text="A hash: people type passwords as their name.")
    count = models.IntegerField(default=0)
    last_at = models.DateTimeField(db_index=True)

    class Meta:
        default_permissions = ()
        verbose_name_plural = "login failures"

    def __str__(self) -> str:
        return f"{self.count} failed logins"


class Worker(models.Model):
    """A running `qcluster`, which renews its row every few seconds."""

    name = models.TextField(primary_key=True, help_text="Its host and process id.")
    seen_at = models.DateTimeField()

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return self.name
