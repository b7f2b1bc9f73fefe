from django.db import models
from django.db.models import F, Q
from simple_history.models import HistoricalRecords

from usage.metering.discounts import DiscountRow
from usage.models.tenants import Tenant
from usage.values import MAX_NAME

MAX_SURCHARGE = 1000
PERCENT_PLACES = 4


class Discount(models.Model):
    """A percentage off the price book. A call gets only the narrowest one in force."""

    percent = models.DecimalField(max_digits=8, decimal_places=PERCENT_PLACES)
    provider = models.CharField(max_length=MAX_NAME, blank=True)
    model = models.CharField(max_length=MAX_NAME, blank=True)
    tenant = models.ForeignKey(Tenant, models.CASCADE, null=True, blank=True)
    effective_from = models.DateTimeField("from", null=True, blank=True)
    effective_to = models.DateTimeField("until", null=True, blank=True)
    history = HistoricalRecords()

    class Meta:
        constraints = [
            models.UniqueConstraint(
                fields=["provider", "model", "tenant", "effective_from"],
                nulls_distinct=False,
                name="discount_once",
                violation_error_message="These calls already have a discount from this date. Change that one.",
            ),
            models.CheckConstraint(name="discount_in_range", condition=Q(percent__range=(-MAX_SURCHARGE, 100))),
            models.CheckConstraint(
                name="discount_ends_after_it_starts",
                condition=Q(effective_to__gt=F("effective_from")),
                violation_error_message="It must end after it starts.",
            ),
        ]

    def __str__(self) -> str:
        return str(self.as_row())

    def as_row(self) -> DiscountRow:
        tenant = self.tenant.slug if self.tenant else ""
        return DiscountRow(self.percent, self.provider, self.model, tenant, self.effective_from, self.effective_to)
