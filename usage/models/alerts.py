from django.contrib.postgres.fields import ArrayField
from django.db import models
from django.db.models import Q
from django.urls import reverse
from django.utils import timezone

from usage.links import site_path, site_url
from usage.models.fields import SecretField
from usage.models.tenants import Tenant

ALERT_URLS = "COSTTRACKER_ALERT_URLS"


class Kind(models.TextChoices):
    BUDGET_SOFT = "budgetSoft", "Soft limit reached"
    BUDGET_HARD = "budgetHard", "Hard limit reached"
    CRITICAL_CALL = "criticalCall", "Critical call"
    CRITICAL_RUN = "criticalRun", "Critical run"
    CASE_SPIKE = "caseSpike", "Case spike"
    TENANT_SPIKE = "tenantSpike", "Spend spike"
    UNPRICED_MODEL = "unpricedModel", "Unpriced model"
    BILL_GAP = "billGap", "Gap in a bill"
    SYNC_FAILING = "syncFailing", "Sync failing"
    CACHE_LOSS = "cacheLoss", "Cache loss"
    SIMILAR_TENANT = "similarTenant", "Similar tenant"


SUMMARY = "summary"
"""The kind of a message that is delivered as an alert is, but is no alert: no list has it."""


class Severity(models.TextChoices):
    WARNING = "warning"
    CRITICAL = "critical"


class Alert(models.Model):
    """Something that a person should know. `usage.alerts.raising` makes these."""

    kind = models.CharField(max_length=40, choices=Kind)
    severity = models.CharField(max_length=10, choices=Severity)
    tenant = models.ForeignKey(Tenant, models.CASCADE, null=True, blank=True, related_name="+", db_index=False)
    cause = models.TextField(help_text="What it is about, and in which period.")
    message = models.TextField()
    link = models.TextField(blank=True, help_text="A path in the admin.")
    created_at = models.DateTimeField("raised", default=timezone.now)
    routed = models.BooleanField(default=False, help_text="It has a delivery for each channel that wants it.")
    acknowledged_at = models.DateTimeField("acknowledged", null=True, blank=True)
    acknowledged_by = models.TextField(blank=True)
    ended_at = models.DateTimeField("ended", null=True, blank=True, help_text="When its cause was found to be gone.")

    class Meta:
        constraints = [
            models.UniqueConstraint(fields=["tenant", "kind", "cause"], nulls_distinct=False, name="alert_once"),
            models.CheckConstraint(condition=Q(severity__in=Severity.values), name="alert_has_known_severity"),
        ]
        indexes = [
            models.Index(fields=["id"], condition=Q(routed=False), name="alert_unrouted"),
            models.Index(fields=["id"], condition=Q(acknowledged_at=None), name="alert_open"),
        ]

    def __str__(self) -> str:
        kind = "Spend summary" if self.kind == SUMMARY else self.get_kind_display()
        return f"{kind}: {self.tenant}" if self.tenant_id else kind

    @property
    def path(self) -> str:
        return site_path(self.link or reverse("admin:usage_alert_change", args=[self.pk]))

    @property
    def url(self) -> str:
        return site_url(self.path)


class Channel(models.Model):
    class Summary(models.TextChoices):
        DAILY = "day", "Daily"
        WEEKLY = "week", "Weekly"
        MONTHLY = "month", "Monthly"

    name = models.CharField(max_length=200, unique=True)
    url = SecretField("URL")
    tenant = models.ForeignKey(
        Tenant,
        models.CASCADE,
        null=True,
        blank=True,
        related_name="+",
        help_text="Only this tenant's alerts. Empty means all alerts.",
    )
    minimum_severity = models.CharField(max_length=10, choices=Severity, default=Severity.WARNING)
    enabled = models.BooleanField(default=True)
    summary = models.CharField(
        max_length=5,
        choices=Summary,
        blank=True,
        default="",
        db_default="",
        help_text="Of the spend, once each day, week or month is over. The first is of the last whole one.",
    )
    summarised_until = models.DateField(null=True, editable=False, help_text="The last day of its last summary.")

    class Meta:
        verbose_name = "alert channel"

    def __str__(self) -> str:
        return self.name

    def wants(self, alert: Alert) -> bool:
        severe_enough = self.minimum_severity in (Severity.WARNING, alert.severity)
        return severe_enough and self.tenant_id in (None, alert.tenant_id)


class Delivery(models.Model):
    """One alert on its way to one channel."""

    alert = models.ForeignKey(Alert, models.CASCADE, related_name="deliveries", db_index=False)
    channel = models.ForeignKey(Channel, models.CASCADE, null=True, related_name="deliveries")
    url_digest = models.TextField(blank=True, help_text="Which of COSTTRACKER_ALERT_URLS, where there is no channel.")
    attempts = models.IntegerField(default=0)
    due_at = models.DateTimeField("next attempt", null=True, help_text="Empty once it is delivered or given up.")
    delivered_at = models.DateTimeField("delivered", null=True)
    error = models.TextField("last failure", blank=True)
    reached = ArrayField(
        models.TextField(), default=list, db_default=[], help_text="Digests of the URL's targets that have it already."
    )

    class Meta:
        verbose_name_plural = "deliveries"
        constraints = [
            models.UniqueConstraint(
                fields=["alert", "channel", "url_digest"], nulls_distinct=False, name="delivery_once"
            ),
            models.CheckConstraint(condition=Q(due_at=None) | Q(delivered_at=None), name="delivered_is_not_due"),
        ]
        indexes = [models.Index(fields=["due_at"], condition=Q(due_at__isnull=False), name="delivery_due")]

    def __str__(self) -> str:
        return f"Delivery {self.pk}"

    @property
    def key(self) -> tuple[int | None, str]:
        return self.channel_id, self.url_digest

    @property
    def destination(self) -> str:
        return self.channel.name if self.channel else ALERT_URLS

    @property
    def state(self) -> str:
        if self.delivered_at:
            return "delivered"
        if self.due_at is None:
            return "given up"
        return "retrying" if self.attempts else "waiting"
