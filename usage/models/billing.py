"""What providers say they billed: from their APIs, their consoles' cost exports, or their invoices."""

from decimal import Decimal

from django.db import models
from simple_history.models import HistoricalRecords

from usage.formatting import USD
from usage.models.fields import SecretField, currency, label, money
from usage.models.langfuse import validate_host
from usage.values import MAX_NAME


class BillingAccount(models.Model):
    """An organisation at a provider, whose billed costs are fetched each day."""

    class Provider(models.TextChoices):
        OPENAI = "openai", "OpenAI"
        ANTHROPIC = "anthropic", "Anthropic"

    provider = models.CharField(max_length=20, choices=Provider)
    name = models.CharField(max_length=100)
    admin_key = SecretField()
    base_url = models.CharField(
        "base URL",
        max_length=500,
        blank=True,
        validators=[validate_host],
        help_text="Only for a proxy. Empty: the provider's own address.",
    )
    enabled = models.BooleanField("sync daily", default=True)

    synced_at = models.DateTimeField(null=True, editable=False, help_text="When the last good sync began.")
    failures = models.IntegerField(default=0, editable=False, help_text="In a row.")
    failing_since = models.DateTimeField(null=True, editable=False)
    last_error = models.TextField(blank=True, editable=False)
    history = HistoricalRecords(excluded_fields=["admin_key", "synced_at", "failures", "failing_since", "last_error"])

    class Meta:
        ordering = ["name", "provider"]
        constraints = [
            models.UniqueConstraint(
                fields=["provider", "name"],
                name="billing_account_once",
                violation_error_message="This provider already has an account of this name.",
            )
        ]

    def __str__(self) -> str:
        return f"{self.name} ({self.provider})"


class Bill(models.Model):
    """One account's day, as the latest sync or export that covers it has it. An idle day has no items."""

    class Part(models.TextChoices):
        """Google's months turn at Pacific midnight, so two of its exports share the UTC day on which a month begins."""

        WHOLE = ""
        EARLY = "early"
        LATE = "late"

    provider = label()
    account = label()
    day = models.DateField()
    file_name = models.TextField(blank=True)
    imported_at = models.DateTimeField()
    synced_from = models.ForeignKey(BillingAccount, models.CASCADE, null=True, help_text="Null for an upload.")
    named = models.BooleanField(default=False, db_default=False, help_text="Whoever uploaded it named its account.")
    time_zone = models.TextField(default="UTC", db_default="UTC", help_text="That in which the day begins and ends.")
    part = label(choices=Part, default="", db_default="")
    whole_month = models.BooleanField(default=False, db_default=False, help_text="The export has months, not days.")

    class Meta:
        constraints = [
            models.UniqueConstraint(
                fields=["day", "provider", "account", "synced_from", "part"], nulls_distinct=False, name="bill_once"
            )
        ]

    def __str__(self) -> str:
        return f"{self.provider} {self.account} {self.day}"


class BilledItem(models.Model):
    """A line of a bill, in the export's own words, so that a model or alias added later still matches it."""

    class Kind(models.TextChoices):
        USAGE = "usage"
        FIXED = "fixed"
        CREDIT = "credit"

    bill = models.ForeignKey(Bill, models.CASCADE, related_name="items", db_index=False)
    name = label(help_text="Empty where the export does not break the day down.")
    billed_usd = money("billed")
    lines = models.IntegerField(help_text="How many of the export's lines, each rounded, were added up.")
    kind = label(choices=Kind, default="usage", db_default="usage")
    currency = currency()
    foreign_amount = money(null=True, help_text="Its dollars follow the rate. `billed_usd` has those of the upload.")

    class Meta:
        default_permissions = ()
        constraints = [models.UniqueConstraint(fields=["bill", "name", "kind", "currency"], name="billed_item_once")]

    def __str__(self) -> str:
        return self.name


class Invoice(models.Model):
    """All that a provider billed for one UTC month, typed in."""

    provider = models.CharField(max_length=MAX_NAME)
    month = models.DateField(help_text="Its first day.")
    total_usd = money("total", null=True, blank=True)
    currency = currency()
    foreign_total = money("total in its currency", null=True, help_text="In place of dollars, which follow the rate.")
    history = HistoricalRecords()

    class Meta:
        constraints = [
            models.UniqueConstraint(
                fields=["month", "provider"],
                name="invoice_once",
                violation_error_message="This provider already has an invoice for this month. Add to its total.",
            ),
            models.CheckConstraint(condition=models.Q(month__day=1), name="invoice_is_for_a_month"),
            models.CheckConstraint(
                name="invoice_has_one_total",
                condition=models.Q(currency=USD, total_usd__isnull=False, foreign_total=None)
                | ~models.Q(currency=USD) & models.Q(total_usd=None, foreign_total__isnull=False),
            ),
        ]

    def __str__(self) -> str:
        return f"{self.provider} {self.month:%Y-%m}"

    @property
    def total(self) -> Decimal | None:
        """In its own currency."""
        return self.total_usd if self.currency == USD else self.foreign_total

    def set_total(self, total: Decimal, currency: str) -> None:
        self.currency = currency
        self.total_usd, self.foreign_total = (total, None) if currency == USD else (None, total)


class ReportedGap(models.Model):
    """A provider's day whose gap has raised an alert. It outlives the alert, and the bill that a sync replaces."""

    provider = label()
    day = models.DateField()
    cause = models.TextField(help_text="That of the alert, which may stand for many days.")

    class Meta:
        default_permissions = ()
        constraints = [models.UniqueConstraint(fields=["day", "provider"], name="gap_reported_once")]

    def __str__(self) -> str:
        return f"{self.provider} {self.day}"
