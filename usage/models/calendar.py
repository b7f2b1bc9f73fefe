from django.db import models
from django.db.models import Q


class Calendar(models.Model):
    """The installation's time zone. There is one row at most, and none while all days are UTC days."""

    id = models.SmallIntegerField(primary_key=True, default=1)
    zone = models.TextField()
    former_zone = models.TextField(blank=True)
    regrouped_from = models.DateTimeField(null=True, help_text="Earlier calls are still grouped by the former zone.")

    class Meta:
        verbose_name = "time zone"
        default_permissions = ("change",)
        constraints = [
            models.CheckConstraint(condition=Q(id=1), name="one_calendar"),
            models.CheckConstraint(
                name="regrouping_has_a_former_zone",
                condition=Q(former_zone="", regrouped_from=None) | ~Q(former_zone="") & Q(regrouped_from__isnull=False),
            ),
        ]

    def __str__(self) -> str:
        return self.zone
