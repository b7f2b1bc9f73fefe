from django.db import models
from django.db.models import F, Q
from simple_history.models import HistoricalRecords

from usage.models.fields import currency, money
from usage.models.tenants import Tenant
from usage.values import MAX_NAME


class FixedCharge(models.Model):
    """What a provider bills each month that no call carries: seats, a commitment, reserved capacity, or a credit."""

    name = models.CharField(max_length=MAX_NAME)
    provider = models.CharField(max_length=MAX_NAME)
    amount = money(help_text="For each month. A credit is negative.")
    currency = currency()
    from_month = models.DateField(help_text="Its first day.")
    to_month = models.DateField(null=True, blank=True, help_text="The last month's first day. Null with no end.")
    tenant = models.ForeignKey(Tenant, models.PROTECT, null=True, blank=True, help_text="Null if it is split.")
    history = HistoricalRecords()

    class Meta:
        constraints = [
            models.CheckConstraint(
                name="fixed_charge_is_for_months",
                condition=Q(from_month__day=1) & (Q(to_month=None) | Q(to_month__day=1)),
            ),
            models.CheckConstraint(
                name="fixed_charge_ends_after_it_starts",
                condition=Q(to_month__gte=F("from_month")),
                violation_error_message="Its last month cannot be before its first.",
            ),
        ]

    def __str__(self) -> str:
        return f"{self.name} ({self.provider})"
