from django.db import models

from usage.models.calls import Source
from usage.models.fields import label


class IntakeProblem(models.Model):
    """Something that went wrong with what a live source sent, and how often on one day."""

    class Effect(models.TextChoices):
        REFUSED = "refused", "Nothing of the request was stored"
        REJECTED = "rejected", "Rejected, and not stored"
        UNREAD = "unread", "Not read, so a cost may be missing"

    day = models.DateField()
    source = label(choices=Source)
    key_name = label(help_text="The API key that sent it. Empty if there was no valid one.")
    effect = label(choices=Effect)
    message = models.TextField(help_text="Without the values that it quoted.")
    times = models.BigIntegerField()
    last_at = models.DateTimeField()

    class Meta:
        default_permissions = ()
        constraints = [
            models.UniqueConstraint(
                fields=["day", "source", "key_name", "effect", "message"], name="problem_once_a_day"
            )
        ]

    def __str__(self) -> str:
        return self.message
