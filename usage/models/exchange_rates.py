from django.db import models
from django.db.models import Q
from simple_history.models import HistoricalRecords

from usage.models.fields import money


class ExchangeRate(models.Model):
    """What a US dollar is worth in a currency, from one month until that currency's next rate."""

    currency = models.CharField(max_length=3)
    month = models.DateField(help_text="Its first day.")
    per_usd = money("per US dollar")
    history = HistoricalRecords()

    class Meta:
        constraints = [
            models.UniqueConstraint(
                fields=["currency", "month"],
                name="exchange_rate_once",
                violation_error_message="This currency already has a rate for this month. Change that one.",
            ),
            models.CheckConstraint(condition=Q(month__day=1), name="exchange_rate_is_for_a_month"),
            models.CheckConstraint(
                condition=Q(per_usd__gt=0, currency__regex="^[A-Z]{3}$") & ~Q(currency="USD"),
                name="exchange_rate_converts",
            ),
        ]

    def __str__(self) -> str:
        return f"{self.currency} from {self.month:%Y-%m}"
