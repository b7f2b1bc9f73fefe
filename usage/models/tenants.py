from django.core.exceptions import ValidationError
from django.db import models
from django.db.models.functions import Lower, Now
from simple_history.models import HistoricalRecords

from usage import values
from usage.errors import BadInput
from usage.models.fields import percent

DEFAULT_TENANT = "default"
MAX_MARKUP = 1000


def validate_slug(value: str) -> None:
    try:
        values.tenant_slug(value)
    except BadInput as error:
        raise ValidationError(error.reason) from None


class Tenant(models.Model):
    """Whom spend belongs to. One is created when a call first names it."""

    id = models.AutoField(primary_key=True)
    slug = models.CharField(
        max_length=values.MAX_TENANT,
        unique=True,
        validators=[validate_slug],
        help_text="What calls and API routes name it by.",
    )
    name = models.CharField(max_length=200, blank=True, db_default="", default="")
    created_at = models.DateTimeField(db_default=Now(), editable=False)
    markup_percent = percent("markup", default=0, db_default=0)
    history = HistoricalRecords(cascade_delete_history=True)

    class Meta:
        ordering = ["slug"]
        constraints = [
            models.CheckConstraint(condition=~models.Q(slug=""), name="tenant_has_slug"),
            models.CheckConstraint(
                condition=models.Q(markup_percent__range=(-100, MAX_MARKUP)), name="markup_in_range"
            ),
        ]
        indexes = [models.Index(Lower("slug"), name="tenant_any_case")]

    def __str__(self) -> str:
        return self.slug
