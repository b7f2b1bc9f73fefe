"""Totals of the calls. `usage.ledger.rollups` defines each column, and keeps it in the calls' own transaction."""

from django.db import models
from django.db.models import F, Q

from usage.models.fields import label, money, unchecked_tenant
from usage.models.tenants import Tenant


class Totals(models.Model):
    calls = models.BigIntegerField()
    unpriced_calls = models.BigIntegerField()
    input_tokens = models.BigIntegerField()
    output_tokens = models.BigIntegerField()
    cost_usd = money("cost")

    class Meta:
        abstract = True

    @property
    def total_tokens(self) -> int:
        return self.input_tokens + self.output_tokens


class Run(Totals):
    """One execution of a skill. A run id that spans skills is a run in each."""

    tenant = unchecked_tenant()
    run_id = label("run")
    skill_id = label("skill")
    started_at = models.DateTimeField()
    max_call_tokens = models.BigIntegerField()

    class Meta:
        constraints = [models.UniqueConstraint(fields=["tenant", "run_id", "skill_id"], name="run_once")]
        indexes = [
            models.Index(fields=["tenant", "started_at", "id"], name="run_tenant_time"),
            models.Index(fields=["tenant", "skill_id", "started_at"], name="run_skill_time"),
            models.Index(fields=["started_at", "id"], name="run_time"),
            models.Index(fields=["started_at"], name="run_unpriced", condition=Q(unpriced_calls=F("calls"))),
        ]

    def __str__(self) -> str:
        return self.run_id


class Case(Totals):
    """A conversation, ticket or patient's case, over its whole life."""

    tenant = unchecked_tenant()
    case_id = label("case")
    user_id = label("user")
    started_at = models.DateTimeField("first call")
    ended_at = models.DateTimeField("last call")

    class Meta:
        constraints = [models.UniqueConstraint(fields=["tenant", "case_id"], name="case_once")]
        indexes = [
            models.Index(fields=["tenant", "cost_usd", "id"], name="case_tenant_cost"),
            models.Index(fields=["cost_usd", "id"], name="case_cost"),
        ]

    def __str__(self) -> str:
        return self.case_id


class DailySpend(Totals):
    """The calls of one day that share a skill, phase and model."""

    tenant = models.ForeignKey(Tenant, models.PROTECT, related_name="+", db_index=False)
    day = models.DateField()
    skill_id = label("skill")
    phase = label()
    provider = label()
    model = label()
    superseded = models.BooleanField()
    unpriced_reason = label()

    approximate_calls = models.BigIntegerField()
    cache_read_tokens = models.BigIntegerField()
    cache_write_tokens = models.BigIntegerField()
    cache_write_1h_tokens = models.BigIntegerField(default=0)
    uncached_input_tokens = models.BigIntegerField()
    cost_input_usd = money()
    cost_output_usd = money()
    cache_savings_usd = money()
    cache_hits = models.BigIntegerField(help_text="Calls that the app's own cache answered.")
    cache_hit_savings_usd = money()
    discount_usd = money(default=0, db_default=0, help_text="What discounts took off the list cost.")
    approximate_usd = money(default=0, db_default=0, help_text="The cost of the approximate calls.")

    class Meta:
        verbose_name_plural = "daily spend"
        constraints = [
            models.UniqueConstraint(
                fields=["tenant", "day", "skill_id", "phase", "provider", "model", "superseded", "unpriced_reason"],
                name="daily_spend_once",
            )
        ]
        indexes = [
            models.Index(fields=["day"], name="daily_spend_day"),
            models.Index(fields=["tenant", "skill_id", "day"], name="daily_spend_skill"),
        ]


class MonthlySpend(Totals):
    """The calls of one month on one model. A budget over many tenants or months reads these, and not each day."""

    tenant = unchecked_tenant()
    month = models.DateField(help_text="Its first day.")
    provider = label()
    model = label()
    discount_usd = money(default=0, db_default=0, help_text="Fixed charges are split by the cost before it.")

    class Meta:
        default_permissions = ()
        constraints = [
            models.UniqueConstraint(fields=["tenant", "month", "provider", "model"], name="monthly_spend_once")
        ]


class DailyTotal(Totals):
    """A tenant's calls of one day, in two rows at most, however many names they carry."""

    tenant = unchecked_tenant()
    day = models.DateField()
    in_case = models.BooleanField(help_text="Whether the calls belong to a case.")

    class Meta:
        constraints = [models.UniqueConstraint(fields=["tenant", "day", "in_case"], name="daily_total_once")]


class DailyUserSpend(Totals):
    """One user's calls of one day. The calls that name no user have a row too."""

    tenant = unchecked_tenant()
    day = models.DateField()
    user_id = label("user")

    class Meta:
        verbose_name_plural = "daily user spend"
        constraints = [models.UniqueConstraint(fields=["tenant", "user_id", "day"], name="daily_user_once")]
        indexes = [models.Index(fields=["tenant", "day"], name="daily_user_day")]


class DailyTagSpend(Totals):
    """The calls of one day that carry one tag. A call counts once under each of its keys."""

    tenant = unchecked_tenant()
    day = models.DateField()
    key = label()
    value = label()

    class Meta:
        verbose_name_plural = "daily tag spend"
        constraints = [models.UniqueConstraint(fields=["tenant", "day", "key", "value"], name="daily_tag_once")]
        indexes = [models.Index(fields=["tenant", "key", "value", "day"], name="daily_tag_value")]


class DailyEstimate(models.Model):
    """What was reserved for the calls of one day that may have been billed, and whose cost or usage is unknown."""

    tenant = unchecked_tenant()
    day = models.DateField()
    user_id = label("user")
    skill_id = label("skill")
    calls = models.BigIntegerField()
    estimated_cost_usd = money()
    estimated_tokens = models.BigIntegerField()

    class Meta:
        constraints = [
            models.UniqueConstraint(fields=["tenant", "day", "user_id", "skill_id"], name="daily_estimate_once")
        ]


class DailyLabelEstimate(models.Model):
    """The same estimates by model, and again by tag. A row has either a provider and a model, or a key and a value."""

    tenant = unchecked_tenant()
    day = models.DateField()
    provider = label()
    model = label()
    key = label()
    value = label()
    calls = models.BigIntegerField()
    estimated_cost_usd = money()
    estimated_tokens = models.BigIntegerField()

    class Meta:
        default_permissions = ()
        constraints = [
            models.UniqueConstraint(
                fields=["tenant", "day", "provider", "model", "key", "value"], name="daily_label_estimate_once"
            )
        ]


class DailyRuns(models.Model):
    """How many runs of a skill began on a day. A trigger on the runs keeps it, and may leave a 0."""

    tenant = models.ForeignKey(Tenant, models.CASCADE, related_name="+", db_index=False)
    day = models.DateField()
    skill_id = label("skill")
    runs = models.BigIntegerField()

    class Meta:
        verbose_name_plural = "daily runs"
        constraints = [models.UniqueConstraint(fields=["tenant", "day", "skill_id"], name="daily_runs_once")]
