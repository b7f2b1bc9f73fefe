"""Closed statements. An open one is not stored: `usage.billing.statements` works it out from the ledger."""

from django.db import models
from django.db.models import Q

from usage.models.fields import currency, label, money, percent
from usage.models.tenants import Tenant


class ClosedStatement(models.Model):
    """What a tenant was charged for one month. Its figures never change."""

    tenant = models.ForeignKey(Tenant, models.PROTECT, related_name="+")
    month = models.DateField(help_text="Its first day.")
    merged_from = label(help_text="The slug of the tenant that it was made for, if that has been merged into this one.")
    tenant_name = models.TextField(blank=True)
    markup_percent = percent()
    currency = currency()
    per_usd = money(default=1, db_default=1)
    time_zone = models.TextField(default="UTC", db_default="UTC")
    closed_at = models.DateTimeField()
    closed_by = models.TextField(help_text="A name, not a link, so that it outlives the user or key.")

    class Meta:
        default_permissions = ("view", "add")
        constraints = [
            models.UniqueConstraint(fields=["tenant", "month"], condition=Q(merged_from=""), name="month_closes_once"),
            models.CheckConstraint(condition=Q(month__day=1), name="statement_is_for_a_month"),
        ]

    def __str__(self) -> str:
        return f"{self.merged_from or self.tenant} {self.month:%Y-%m}"


class Charge(models.Model):
    class Kind(models.TextChoices):
        LINE = "line"
        CHANGED = "changed", "The month's cost changed after it was closed"
        MERGED = "merged", "Already charged to a tenant that was merged into this one"

    statement = models.ForeignKey(ClosedStatement, models.PROTECT, related_name="charges")
    kind = label(choices=Kind)
    month = models.DateField(help_text="The first day of the month whose calls it is for.")
    provider = label()
    model = label()
    name = label(default="", db_default="", help_text="That of a fixed charge, on its line.")
    calls = models.BigIntegerField(default=0)
    unpriced_calls = models.BigIntegerField(default=0)
    approximate_calls = models.BigIntegerField(default=0)
    cost_usd = money("cost")
    markup_percent = percent()
    charge_usd = models.DecimalField("charge", max_digits=24, decimal_places=2)
    per_usd = money(default=1, db_default=1)
    charge = models.DecimalField(max_digits=36, decimal_places=4, help_text="In the statement's currency.")

    class Meta:
        default_permissions = ()
        constraints = [
            models.UniqueConstraint(
                fields=["statement", "month", "provider", "model", "kind"], condition=Q(name=""), name="charge_once"
            )
        ]

    def __str__(self) -> str:
        return f"{self.month:%Y-%m} {self.provider} {self.name or self.model}".strip()
