"""Moving a merged tenant's settings, keys, statements and records, and describing that in the preview."""

from collections.abc import Iterator
from operator import attrgetter
from typing import Any, NamedTuple

from django.apps import apps
from django.db.models import Exists, Model, OuterRef, QuerySet
from django.utils import timezone

from usage.access import limited_groups_of
from usage.alerts.raising import end_alerts
from usage.billing.statements.closing import hand_over_statements
from usage.budgets.holds import move_holds
from usage.models import (
    Alert,
    ApiKey,
    Ask,
    Budget,
    Channel,
    ClosedStatement,
    Deployment,
    Discount,
    FixedCharge,
    FormerCallId,
    GroupAccess,
    Price,
    PrunedReport,
    RefusedRequest,
    Tenant,
    ThresholdSet,
    TopUp,
)
from usage.models.alerts import Kind
from usage.models.authorship import signed
from usage.models.budgets import DEFAULTS, LABEL_COLUMNS
from usage.models.keys import KeyScope
from usage.replies import plain

_MOST_NAMED = 10


class Setting(NamedTuple):
    """A table of settings. The old tenant's rows move, unless the new tenant has a row for the same subject."""

    model: Any
    plural: str
    subject: tuple[str, ...]
    """The fields that say what a row is for."""

    def split(self, old: Tenant, new: Tenant) -> tuple[list[Any], list[Any]]:
        """The old tenant's rows that move, and those that are dropped."""
        subject_of = attrgetter("__class__", *self.subject)
        taken = set(map(subject_of, self.model.objects.filter(tenant=new)))
        moving, dropped = [], []
        for row in self.model.objects.filter(tenant=old).select_related("tenant").order_by("pk"):
            if subject_of(row) in taken:
                dropped.append(row)
            else:
                moving.append(row)
        return moving, dropped


SETTINGS = (
    Setting(Budget, "budgets", ("period", "unit", "starts_on", *LABEL_COLUMNS)),
    Setting(Price, "prices", ("model_id",)),
    Setting(Discount, "discounts", ("provider", "model")),
    # No charge stands in for another, so all of them move.
    Setting(FixedCharge, "fixed charges", ("pk",)),
    Setting(ThresholdSet, "thresholds", ()),
)
MOVED_AT_ONCE: tuple[Any, ...] = (ApiKey, Channel, TopUp)


def records() -> list[type[Model]]:
    """The tables that record the past. They point to the old tenant until it goes."""
    return [apps.get_model("backfill.Batch"), *(setting.model.history.model for setting in SETTINGS)]


def consequences(old: Tenant, new: Tenant) -> list[str]:
    sentences = [*_about_keys(old, new), *_about_groups(old, new)]
    for setting in SETTINGS:
        moving, dropped = setting.split(old, new)
        if moving:
            sentences.append(f"These {setting.plural} will move, and apply to all of {new}: {_named(moving)}.")
        if dropped:
            sentences.append(f"These {setting.plural} will be dropped, since {new} has its own: {_named(dropped)}.")
        if not (moving or dropped) and setting.model in (Budget, Price):
            sentences.append(f"{old} has no {setting.plural} of its own. Those of {new} will apply to its calls.")
    if TopUp.objects.filter(tenant=old).exclude(expires_at__lte=timezone.now()).exists():
        sentences.append(f"The top-ups of {old} go to {new}, unless their budgets are dropped.")
    if _leaves_defaults(old) and not _leaves_defaults(new) and Budget.objects.filter(DEFAULTS).exists():
        sentences.append(f"With budgets of its own, {new} will no longer be under the default budgets.")
    for tenant, other in ((old, new), (new, old)):
        if channels := list(Channel.objects.filter(tenant=tenant).order_by("pk")):
            sentences.append(f"These alert channels of {tenant} will also get {other}'s alerts: {_named(channels)}.")
    return sentences + list(_about_billing(old, new))


def _leaves_defaults(tenant: Tenant) -> bool:
    return tenant.budgets.filter(keeps_defaults=False).exists()


def _about_billing(old: Tenant, new: Tenant) -> Iterator[str]:
    if ClosedStatement.objects.filter(tenant=old).exists():
        yield f"The closed statements of {old} go to {new} unchanged, and what they charged is not charged again."
    if old.cost_center != new.cost_center:
        centre = f"the cost centre {new.cost_center}" if new.cost_center else "no cost centre"
        yield f"All the spend of {old} will count under {centre}, as that of {new} does."
    if old.currency != new.currency:
        yield f"{new} keeps its currency, {new.currency}. That of {old} is {old.currency}."
    if old.markup_percent != new.markup_percent:
        yield f"{new} keeps its markup of {plain(new.markup_percent)}%. That of {old} is {plain(old.markup_percent)}%."


def _about_keys(old: Tenant, new: Tenant) -> Iterator[str]:
    if keys := list(_live_keys(old)):
        yield f"These API keys of {old} will be bound to {new}: {_named(keys)}."
    else:
        yield f"No API key is bound to {old}."
    for tenant, other in ((old, new), (new, old)):
        if readers := [key for key in _live_keys(tenant) if key.allows(KeyScope.READ) or key.is_customers]:
            # Every one is named, since each is somebody who gains access.
            names = ", ".join(f"{key.name} ({key.prefix}…)" for key in readers)
            yield (
                f"These API keys of {tenant} will also be able to read all that {other} has: {names}. "
                "Revoke them first if they should not."
            )


def _about_groups(old: Tenant, new: Tenant) -> Iterator[str]:
    of_old, of_new = set(limited_groups_of(old)), set(limited_groups_of(new))
    moving = of_old & set(GroupAccess.objects.filter(tenants=old))
    outcomes = {
        f"will also see all that {new} has": moving - of_new,
        f"will also see all that {old} has": of_new - of_old,
        f"will no longer see the calls of {old}, which leave its cost centre": of_old - moving - of_new,
    }
    for outcome, groups in outcomes.items():
        if groups:
            yield f"These groups of logins {outcome}: {', '.join(sorted(map(str, groups)))}."


def _live_keys(tenant: Tenant) -> QuerySet[ApiKey]:
    return ApiKey.objects.filter(tenant=tenant, revoked_at=None).order_by("pk")


def _named(rows: list[Any]) -> str:
    names = "; ".join(map(str, rows[:_MOST_NAMED]))
    if len(rows) > _MOST_NAMED:
        names += f"; and {len(rows) - _MOST_NAMED:,} more"
    return names


def hand_over_settings(old: Tenant, new: Tenant) -> None:
    """Move everything that the next call or reservation depends on."""
    author = f"Merge of {old} into {new}"
    for setting in SETTINGS:
        moving, dropped = setting.split(old, new)
        for row in dropped:
            signed(row, author).delete()
        for row in moving:
            row.tenant = new
            signed(row, author).save()
    for model in MOVED_AT_ONCE:
        model.objects.filter(tenant=old).update(tenant=new)
    for access in GroupAccess.objects.filter(tenants=old):
        access.tenants.add(new)
    move_holds(old.pk, new.pk)
    # The calls that have yet to move count in the new tenant's cost centre already.
    Tenant.objects.filter(pk=old.pk).update(cost_center=new.cost_center)
    _move_unless_held(Ask, ["budget"], old, new)
    _move_unless_held(RefusedRequest, ["budget", "name"], old, new)
    _move_unless_held(Deployment, ["name"], old, new)
    _move_unless_held(FormerCallId, ["digest"], old, new)
    _move_unless_held(PrunedReport, ["digest", "source"], old, new)
    # Alerts move with their budgets, so that a limit that was already reached raises no second alert.
    end_alerts(Alert.objects.filter(kind=Kind.SIMILAR_TENANT, tenant=old, ended_at=None))
    _move_unless_held(Alert, ["kind", "cause"], old, new)


def hand_over_the_rest(old: Tenant, new: Tenant) -> None:
    """Afterwards nothing points to the old tenant."""
    # An admin may have given the old tenant more settings while its calls were moving.
    hand_over_settings(old, new)
    hand_over_statements(old, new)
    for model in records():
        model._default_manager.filter(tenant_id=old.pk).update(tenant_id=new.pk)


def _move_unless_held(model: Any, key: list[str], old: Tenant, new: Tenant) -> None:
    held = model.objects.filter(tenant=new, **{field: OuterRef(field) for field in key})
    model.objects.filter(Exists(held), tenant=old).delete()
    model.objects.filter(tenant=old).update(tenant=new)
