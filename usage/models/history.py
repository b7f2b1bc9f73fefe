"""What the ledger must remember of pruning, merging and erasing, so that a call that is sent again counts once."""

from django.db import models

from usage.models.fields import label, unchecked_tenant


class Horizon(models.Model):
    """The midnight before which calls have been pruned. There is one row at most, and it only moves forward."""

    id = models.SmallIntegerField(primary_key=True, default=1)
    kept_from = models.DateTimeField()
    first_day = models.DateField(help_text="The day that began then, in the time zone of that time.")

    class Meta:
        default_permissions = ()
        constraints = [models.CheckConstraint(condition=models.Q(id=1), name="one_horizon")]

    def __str__(self) -> str:
        return f"Calls are kept from {self.first_day}"


class PrunedReport(models.Model):
    """One id under which a source reported a call that was pruned, and that a source may date after the horizon."""

    tenant = unchecked_tenant()
    digest = models.BigIntegerField(help_text="A hash of the id, which may have held a user's.")
    source = label()
    called_at = models.DateTimeField(help_text="As this source dated the call.")

    class Meta:
        default_permissions = ()
        constraints = [models.UniqueConstraint(fields=["tenant", "digest", "source"], name="pruned_report_once")]
        indexes = [models.Index(fields=["tenant", "called_at"], name="pruned_report_time")]

    def __str__(self) -> str:
        return f"A pruned report from {self.source}"


class FormerCallId(models.Model):
    """Maps the id that a source gives a call to the id that a merge or an erasure replaced it with."""

    tenant = unchecked_tenant()
    digest = models.BigIntegerField(help_text="A hash of the source and its id, which may have held an erased user.")
    external_id = label("call id")
    called_at = models.DateTimeField(help_text="The call's time. The row is pruned with that day.")

    class Meta:
        default_permissions = ()
        constraints = [models.UniqueConstraint(fields=["tenant", "digest"], name="former_call_id_once")]

    def __str__(self) -> str:
        return self.external_id
