from datetime import date, timedelta
from decimal import Decimal
from typing import Any

from django.core.exceptions import ValidationError
from django.db import models, transaction
from django.db.models import F, Q
from django.db.models.functions import Floor
from django.utils import timezone
from simple_history.models import HistoricalRecords

from usage import values
from usage.formatting import exact_money, grouped, in_currency
from usage.models.fields import label, money
from usage.models.tenants import Tenant

MAX_LIMIT = 10**15
LIMITS = ("soft_limit", "hard_limit")
EACH = "*"
"""As a budget's name, or as its tag's value, this gives every name the whole budget separately."""
ALL_CALLS = "tenant"
"""The level of a budget that has no label."""
ALWAYS_TOTAL = ("case", "run")
LABEL_COLUMNS = ("user_id", "skill_id", "other_level", "other_name")

_ADJECTIVES = {"day": "daily", "week": "weekly", "month": "monthly", "quarter": "quarterly", "year": "yearly"}
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_NO_OTHER_LABEL = Q(other_level="", other_name="")


class Labelled:
    """A row with one label at most: a level such as `model`, and a name. Users and skills have columns of their own."""

    user_id: str
    skill_id: str
    other_level: str
    other_name: str

    @property
    def level(self) -> str:
        """A level of `usage.budgets.labels`, or `tenant` for all calls."""
        if self.user_id:
            return "user"
        return "skill" if self.skill_id else self.other_level or ALL_CALLS

    @property
    def name(self) -> str:
        """For example a user's id, `team=search`, `EACH`, or "" for all calls."""
        return self.user_id or self.skill_id or self.other_name

    def set_label(self, level: str, name: str) -> None:
        self.user_id = self.skill_id = self.other_level = self.other_name = ""
        if level in ("user", "skill"):
            setattr(self, f"{level}_id", name)
        elif name:
            self.other_level, self.other_name = level, name


def for_each(level: str, name: str) -> str:
    """The name of a budget that gives this name, and each of its kind, a limit of its own."""
    return f"{name.partition('=')[0]}={EACH}" if level == "tag" else EACH


class Budget(Labelled, models.Model):
    """Limits on spend: whose, on which calls, and in what time. What is used is read from the ledger's totals."""

    class Period(models.TextChoices):
        DAY = "day", "Day"
        WEEK = "week", "Week, from Monday"
        MONTH = "month", "Month"
        QUARTER = "quarter", "Quarter"
        YEAR = "year", "Year"
        TOTAL = "total", "In total, never reset"

    class Unit(models.TextChoices):
        """A unit can also be another currency, in lower case."""

        USD = "usd", "USD"
        TOKENS = "tokens", "Tokens"

    tenant = models.ForeignKey(Tenant, models.CASCADE, null=True, blank=True, related_name="budgets")
    period = models.CharField(max_length=10, choices=Period, default=Period.MONTH)
    unit = models.CharField(max_length=10, default=Unit.USD)
    soft_limit = money(null=True, blank=True, help_text="Reaching it raises an alert.")
    hard_limit = money(null=True, blank=True, help_text="A reservation that would pass it is refused.")
    refuse_unpriced = models.BooleanField(
        "refuse unpriced models", default=False, help_text="Their calls cannot use up a budget in money."
    )
    user_id = label("user", default="", db_default="")
    skill_id = label("skill", default="", db_default="")
    other_level = label("kind of label", default="", db_default="")
    other_name = label("label", default="", db_default="")
    shared = models.BooleanField("for all tenants together", default=False, db_default=False)
    cost_center = models.CharField("cost centre", max_length=values.MAX_NAME, blank=True, default="", db_default="")
    starts_on = models.DateField(null=True, blank=True, help_text="Empty counts all calls there have ever been.")
    keeps_defaults = models.BooleanField(
        "the defaults still apply",
        default=False,
        db_default=False,
        help_text="Otherwise a tenant's own budget replaces the defaults for the same calls.",
    )
    history = HistoricalRecords()

    class Meta:
        constraints = [
            models.CheckConstraint(
                name="budget_has_known_terms",
                condition=Q(period__in=[*_ADJECTIVES, "total"], unit__regex="^([a-z]{3}|tokens)$"),
            ),
            models.CheckConstraint(name="budget_for_user_or_skill", condition=Q(user_id="") | Q(skill_id="")),
            models.CheckConstraint(
                name="budget_has_one_label",
                condition=_NO_OTHER_LABEL | Q(user_id="", skill_id="") & ~Q(other_level="") & ~Q(other_name=""),
            ),
            models.CheckConstraint(
                name="budget_has_one_owner",
                condition=Q(shared=False, cost_center="") | Q(tenant=None) & (Q(shared=False) | Q(cost_center="")),
            ),
            models.CheckConstraint(
                name="budget_is_total_where_it_must_be",
                condition=Q(period="total") | Q(starts_on=None) & ~Q(other_level__in=ALWAYS_TOTAL),
            ),
            models.CheckConstraint(
                name="budget_limits_in_order",
                condition=Q(soft_limit__gte=0, hard_limit__gte=0, soft_limit__lte=F("hard_limit")),
            ),
            models.CheckConstraint(
                name="budget_counts_whole_tokens",
                condition=~Q(unit="tokens") | Q(soft_limit=Floor("soft_limit"), hard_limit=Floor("hard_limit")),
            ),
        ]

    def __str__(self) -> str:
        title = f"{self.title} for {self.covers}" if self.covers else self.title
        if self.is_pooled:
            return f"The {title} of {self.pool}"
        return f"{self.tenant}'s {title}" if self.tenant_id else f"Default {title}"

    def save(self, *args: Any, **kwargs: Any) -> None:
        """Top-ups lapse when the budget's terms change, since they were for the old limit."""
        with transaction.atomic():
            if self.pk and not Budget.objects.filter(pk=self.pk, **self.terms).exists():
                now = timezone.now()
                self.top_ups.exclude(expires_at__lte=now).update(expires_at=now)
                self.asks.all().delete()
                self.refusals.all().delete()
            super().save(*args, **kwargs)

    def clean(self) -> None:
        if self.user_id and self.skill_id:
            raise ValidationError({"skill_id": "A budget is for a user or for a skill. Add one for each."})
        self._check_owner()
        self._check_period()
        self._check_limits()

    def _check_owner(self) -> None:
        if self.shared and (self.tenant_id or self.cost_center):
            raise ValidationError({"shared": "A budget for all tenants together names no tenant and no cost centre."})
        if self.cost_center and self.tenant_id:
            raise ValidationError({"cost_center": "A budget is for a tenant or for a cost centre. Add one for each."})
        if self.cost_center == EACH:
            raise ValidationError({"cost_center": "Name one cost centre. Each needs a budget of its own."})

    def _check_period(self) -> None:
        if self.level in ALWAYS_TOTAL and not self.is_total:
            raise ValidationError({"period": f"A {self.level}'s budget is always a total."})
        if self.starts_on and not self.is_total:
            raise ValidationError({"starts_on": "Only a total has a first day."})

    def _check_limits(self) -> None:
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
    def label_terms(self) -> dict[str, Any]:
        return {column: getattr(self, column) for column in LABEL_COLUMNS}

    @property
    def terms(self) -> dict[str, Any]:
        pool = {"shared": self.shared, "cost_center": self.cost_center}
        return {"period": self.period, "unit": self.unit, **pool, **self.label_terms}

    def twins(self) -> "models.QuerySet[Budget]":
        """The other budgets that count the same calls, in the same period and unit."""
        same = Budget.objects.filter(tenant=self.tenant_id, starts_on=self.starts_on, **self.terms)
        return same.exclude(pk=self.pk).order_by("id")

    @property
    def is_pooled(self) -> bool:
        """Whether several tenants share its limit: all of them, or those of a cost centre."""
        return self.shared or bool(self.cost_center)

    @property
    def is_default(self) -> bool:
        return not (self.tenant_id or self.is_pooled)

    @property
    def pool(self) -> str:
        return f"the cost centre {self.cost_center}" if self.cost_center else "all tenants"

    @property
    def is_total(self) -> bool:
        return self.period == self.Period.TOTAL

    @property
    def currency(self) -> str:
        """Empty for a budget in tokens."""
        return "" if self.unit == self.Unit.TOKENS else self.unit.upper()

    def get_unit_display(self) -> str:
        return self.currency or self.Unit.TOKENS.label

    @property
    def title(self) -> str:
        unit = self.currency or "token"
        return f"{_ADJECTIVES.get(self.period, self.period)} {unit} budget"

    @property
    def is_for_each(self) -> bool:
        return self.name == for_each(self.level, self.name)

    @property
    def covers(self) -> str:
        """For example "each user" or "skill triage". Empty for all calls."""
        if not self.is_for_each:
            return f"{self.level} {self.name}" if self.name else ""
        if self.level == "tag":
            return f"each value of the tag {self.name.partition('=')[0]}"
        return f"each {self.level}"

    @property
    def limit(self) -> Decimal | None:
        """The hard limit, or failing that the soft one."""
        return self.soft_limit if self.hard_limit is None else self.hard_limit

    def span(self, day: date) -> tuple[date, date]:
        """The first day of the period that holds a day, and the first of the next."""
        if self.is_total:
            return self.starts_on or date.min, date.max
        if self.period == self.Period.DAY:
            return day, day + timedelta(days=1)
        return week_of(day) if self.period == self.Period.WEEK else month_of(day, _MONTHS[self.period])

    def readably(self, amount: Decimal | int | None) -> str:
        return in_currency(amount, self.currency) if self.currency else f"{grouped(amount)} tokens"

    def exactly(self, amount: Decimal | int) -> str:
        return exact_money(Decimal(amount), self.currency) if self.currency else f"{grouped(amount)} tokens"


DEFAULTS = Q(tenant=None, shared=False, cost_center="")
"""Chooses the budgets that each tenant gets, unless it has its own."""
POOLED = Q(shared=True) | ~Q(cost_center="")


def week_of(day: date) -> tuple[date, date]:
    monday = day - timedelta(days=day.weekday())
    return monday, monday + timedelta(days=7)


def month_of(day: date, months: int = 1) -> tuple[date, date]:
    """The first day of a day's month and that of the next. With 3 or 12 `months`, of its quarter or year."""
    first = day.replace(month=day.month - (day.month - 1) % months, day=1)
    return first, (first + timedelta(days=31 * months)).replace(day=1)


class TopUp(Labelled, models.Model):
    """More room in a budget, until the end of the period in which it was given.

    Under a budget for each name, one with a label is for that name alone.
    """

    budget = models.ForeignKey(Budget, models.CASCADE, related_name="top_ups")
    tenant = models.ForeignKey(Tenant, models.CASCADE, null=True, related_name="+", help_text="Empty if it is shared.")
    user_id = label("user", default="")
    skill_id = label("skill", default="")
    amount = money()
    unit = models.CharField(max_length=10, help_text="It lapses if the budget's unit changes.")
    expires_at = models.DateTimeField(null=True, help_text="Empty under a total.")
    created_at = models.DateTimeField(default=timezone.now)
    created_by = models.TextField(blank=True)
    other_level = label("kind of label", default="", db_default="")
    other_name = label("label", default="", db_default="")

    class Meta:
        verbose_name = "top-up"
        constraints = [models.CheckConstraint(condition=Q(amount__gt=0), name="top_up_adds")]

    def __str__(self) -> str:
        return f"Top-up {self.pk}"

    @property
    def who(self) -> str:
        return who_is(self.level, self.name, self.tenant.slug if self.tenant else self.budget.pool)


def who_is(level: str, name: str, owner: str) -> str:
    """For example "acme", or "user u-1 in acme"."""
    return f"{level} {name} in {owner}" if name else owner
