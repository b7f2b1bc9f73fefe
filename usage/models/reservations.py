"""What asking a budget leaves behind: room that is held, and who has asked or was refused."""

from typing import Any

from django.db import models
from django.db.models import Q

from usage.models.budgets import Budget
from usage.models.fields import label, money, unchecked_tenant


class Reservation(models.Model):
    """Room held for a call in flight. Settling or releasing it deletes the row; past `expires_at` it holds nothing."""

    id = models.UUIDField(primary_key=True)
    tenant = unchecked_tenant()
    cost_usd = money(null=True)
    tokens = models.BigIntegerField(null=True)
    expires_at = models.DateTimeField()
    user_id = label("user", default="", db_default="")
    skill_id = label("skill", default="", db_default="")
    labels = models.JSONField(null=True, help_text='Its other names by level, as in {"tag": ["team=search"]}.')

    class Meta:
        indexes = [
            models.Index(fields=["tenant", "expires_at"], name="reservation_live"),
            models.Index(fields=["tenant", "user_id"], name="reservation_user", condition=~Q(user_id="")),
        ]
        constraints = [models.CheckConstraint(condition=Q(cost_usd__gte=0, tokens__gte=0), name="reservation_holds")]

    def __str__(self) -> str:
        return str(self.id)


class HeldTotal(models.Model):
    """The sum of a tenant's and skill's reservations that expire in the same few seconds. See `usage.budgets.holds`."""

    tenant = unchecked_tenant()
    skill_id = label("skill")
    expiring_from = models.DateTimeField()
    settled = models.BooleanField(help_text="This row takes off what calls have settled, so its sums are negative.")
    cost_usd = money()
    tokens = models.BigIntegerField()

    class Meta:
        constraints = [
            models.UniqueConstraint(fields=["tenant", "expiring_from", "skill_id", "settled"], name="held_total_once")
        ]

    def __str__(self) -> str:
        return f"Holds that expire from {self.expiring_from}"


def _unchecked_budget(related_name: str) -> Any:
    """Deleting a budget must neither hold up nor fail a reservation. What it leaves behind expires."""
    return models.ForeignKey(Budget, models.DO_NOTHING, related_name=related_name, db_constraint=False, db_index=False)


class Ask(models.Model):
    """About when a tenant last asked a budget before a call, with a reservation or a check."""

    budget = _unchecked_budget("asks")
    tenant = unchecked_tenant()
    asked_at = models.DateTimeField()

    class Meta:
        default_permissions = ()
        constraints = [models.UniqueConstraint(fields=["budget", "tenant"], name="ask_once")]

    def __str__(self) -> str:
        return f"Asked at {self.asked_at}"


class RefusedRequest(models.Model):
    """The last request of a tenant, or of one of its names, that a budget had no room for."""

    budget = _unchecked_budget("refusals")
    tenant = unchecked_tenant()
    name = label()
    amount = money(null=True, help_text="In the budget's unit. Empty if the request gave no estimate in that.")
    refused_at = models.DateTimeField()
    admitted_since = models.BooleanField(default=False, help_text="A later request was admitted.")

    class Meta:
        default_permissions = ()
        constraints = [models.UniqueConstraint(fields=["budget", "tenant", "name"], name="refusal_once")]

    def __str__(self) -> str:
        return f"Refused at {self.refused_at}"


class Deployment(models.Model):
    """A name that a tenant's requests use for a model, such as an Azure deployment's, and what last answered to it."""

    tenant = unchecked_tenant()
    name = label()
    provider = label()
    model = label()
    answered_at = models.DateTimeField()

    class Meta:
        default_permissions = ()
        constraints = [models.UniqueConstraint(fields=["name", "tenant"], name="deployment_once")]

    def __str__(self) -> str:
        return self.name
