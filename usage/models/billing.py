"""What providers say they billed, from their consoles' cost exports."""

from django.db import models

from usage.models.fields import label, money


class Bill(models.Model):
    """One account's UTC day, as the latest export that covers it has it. An idle day has no items."""

    provider = label()
    account = label()
    day = models.DateField()
    file_name = models.TextField(blank=True)
    imported_at = models.DateTimeField()

    class Meta:
        constraints = [models.UniqueConstraint(fields=["day", "provider", "account"], name="bill_once")]

    def __str__(self) -> str:
        return f"{self.provider} {self.account} {self.day}"


class BilledItem(models.Model):
    """Kept in the export's own words, so that a model or alias added later still matches it."""

    bill = models.ForeignKey(Bill, models.CASCADE, related_name="items", db_index=False)
    name = label(help_text="Empty where the export does not break the day down.")
    billed_usd = money("billed")
    lines = models.IntegerField(help_text="How many of the export's lines, each rounded, were added up.")

    class Meta:
        default_permissions = ()
        constraints = [models.UniqueConstraint(fields=["bill", "name"], name="billed_item_once")]

    def __str__(self) -> str:
        return self.name
