from datetime import date, timedelta
from decimal import Decimal

from django.core.exceptions import ValidationError
from django.db import models
from django.db.models import F, Q
from django.db.models.functions import Floor
from simple_history.models import HistoricalRecords

from usage.formatting import dollars, exact_dollars, grouped
from usage.models.fields import money, unchecked_tenant
from usage.models.tenants import Tenant

MAX_LIMIT = 10**15
LIMITS = ("soft_limit", "hard_limit")


class Budget(models.Model):
    """Limits on one tenant's spend. It keeps no count: what is used is read from the daily rollups."""

    class Period(models.TextChoices):
        DAY = "day", "UTC day"
        MONTH = "month", "UTC month"

    class Unit(models.TextChoices):
        USD = "usd", "USD"
        TOKENS = "tokens", "Tokens"

    tenant = models.ForeignKey(
        Tenant,
        models.CASCADE,
        null=True,
        blank=True,
        related_name="budgets",
        help_text="Empty makes it a default: each tenant with no budget of its own gets this much.",
    )
    period = models.CharField(max_length=10, choices=Period, default=Period.MONTH)
    unit = models.CharField(max_length=10, choices=Unit, default=Unit.USD)
    soft_limit = money(null=True, blank=True, help_text="Reaching it raises an alert.")
    hard_limit = money(null=True, blank=True, help_text="A reservation that would pass it is refused.")
    refuse_unpriced = models.BooleanField(
        "refuse unpriced models", default=False, help_text="Their calls cannot use up a budget in USD."
    )
    history = HistoricalRecords()

    class Meta:
        constraints = [
            models.CheckConstraint(
                name="budget_has_known_terms", condition=Q(period__in=["day", "month"], unit__in=["usd", "tokens"])
            ),
            models.CheckConstraint(
                name="budget_limits_in_order",
                condition=Q(soft_limit__gte=0, hard_limit__gte=0, soft_limit__lte=F("hard_limit")),
            ),
            models.CheckConstraint(
                name="budget_counts_whole_tokens",
                condition=Q(unit="usd") | Q(soft_limit=Floor("soft_limit"), hard_limit=Floor("hard_limit")),
            ),
        ]

    def __str__(self) -> str:
        return f"{self.tenant}'s {self.title}" if self.tenant_id else f"Default {self.title}"

    def clean(self) -> None:
        soft, hard = self.soft_limit, self.hard_limit
        for field, limit in zip(LIMITS, (soft, hard), strict=True):
            if limit is not None and not 0 <= limit <= MAX_LIMIT:
                raise ValidationError({field: f"Must be between 0 and {MAX_LIMIT:,}."})
            if limit is not None and self.unit == self.Unit.TOKENS and limit % 1:
                raise ValidationError({field: "Must be a whole number of tokens."})
        if soft is None and hard is None and not self.refuse_unpriced:
            raise ValidationError({"hard_limit": "Give a hard limit, a soft limit or both."})
        if soft is not None and hard is not None and soft > hard:
            raise ValidationError({"soft_limit": f"Cannot be above the hard limit, {self.exactly(hard)}."})

    @property
    def title(self) -> str:
        period = "daily" if self.period == self.Period.DAY else "monthly"
        return f"{period} {'USD' if self.unit == self.Unit.USD else 'token'} budget"

    @property
    def limit(self) -> Decimal | None:
        """The hard limit, or failing that the soft one."""
        return self.soft_limit if self.hard_limit is None else self.hard_limit

    def span(self, day: date) -> tuple[date, date]:
        """The first day of the period that holds a day, and the first of the next."""
        return (day, day + timedelta(days=1)) if self.period == self.Period.DAY else month_of(day)

    def readably(self, amount: Decimal | int) -> str:
        return dollars(amount) if self.unit == self.Unit.USD else self.exactly(amount)

    def exactly(self, amount: Decimal | int) -> str:
        return exact_dollars(Decimal(amount)) if self.unit == self.Unit.USD else f"{grouped(amount)} tokens"


def month_of(day: date) -> tuple[date, date]:
    first = day.replace(day=1)
    return first, (first + timedelta(days=31)).replace(day=1)


class Reservation(models.Model):
    """Room held for a call in flight. Settling or releasing it deletes the row; past `expires_at` it holds nothing."""

    id = models.UUIDField(primary_key=True)
    tenant = unchecked_tenant()
    cost_usd = money(null=True)
    tokens = models.BigIntegerField(null=True)
    expires_at = models.DateTimeField()

    class Meta:
        indexes = [models.Index(fields=["tenant", "expires_at"], name="reservation_live")]
        constraints = [models.CheckConstraint(condition=Q(cost_usd__gte=0, tokens__gte=0), name="reservation_holds")]

    def __str__(self) -> str:
        return str(self.id)
