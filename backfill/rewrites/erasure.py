"""Removing a user's id from the whole database: the calls, their totals, and every other record that may hold it."""

from typing import Any

from django.apps import apps
from django.db import connection
from django.db.models import BooleanField, JSONField, QuerySet, Sum
from django.db.models.expressions import RawSQL
from django.db.models.functions import Coalesce, Now
from django_q.models import Task
from msgspec.structs import replace

from backfill.rewrites.base import Rewrite, calls_and_cost, tenant_named
from backfill.rewrites.effect import Effect, effect_on
from usage import values
from usage.days import day_of
from usage.errors import BadInput
from usage.formatting import counted
from usage.ledger.history import erasure
from usage.ledger.history.erasure import Mentions, is_ambiguous
from usage.ledger.horizon import kept_from
from usage.ledger.table import CallTable
from usage.models import ApiKey, Budget, Call, DailyUserSpend, Job, RefusedRequest, Reservation, Tenant, TopUp
from usage.models.budgets import EACH
from usage.sources.otlp.erasing import erase_from_spans

REWORDED = {
    "usage.Alert": ("cause", "message", "link"),
    "usage.Budget": ("skill_id", "other_name"),
    "usage.HistoricalBudget": ("skill_id", "other_name"),
    "usage.TopUp": ("skill_id", "other_name"),
    "usage.Reservation": ("skill_id", "labels"),
    "usage.HeldTotal": ("skill_id",),
    "usage.Delivery": ("error",),
    "usage.FormerCallId": ("external_id",),
    "usage.Job": ("parameters", "counts", "error"),
    "usage.LangfuseProject": ("last_error",),
    "usage.Upload": ("name",),
    "backfill.Backfill": ("subject", "warnings"),
    "backfill.Batch": ("tally",),
    "admin.LogEntry": ("object_repr", "change_message"),
}
"""In these fields the user's id is replaced by a placeholder."""
DELETED = {
    "usage.Generation": ("external_id", "parent_id"),
    "usage.IntakeProblem": ("message",),
    "usage.RefusedRequest": ("name",),
    "usage.SentForm": ("location", "messages"),
}
"""A row that holds the id in one of these fields is deleted."""
LEFT = {
    "usage.Tenant": ("slug", "name"),
    "usage.HistoricalTenant": ("slug", "name"),
    "usage.FormerSlug": ("slug",),
    "usage.ApiKey": ("name",),
    "usage.Channel": ("name",),
    "auth.User": ("username", "email"),
}
"""Other things depend on these names, so the preview only points them out."""


def erase(mentions: Mentions, tenant: Tenant | None) -> None:
    own: dict[str, Any] = {"user_id": mentions.user}
    if tenant:
        own["tenant_id"] = tenant.pk
    # Without its user, a budget would limit the whole tenant. Deleting it writes one more line of history.
    for rows in (TopUp.objects, Budget.objects, Budget.history):
        rows.filter(**own).delete()
    refusals = RefusedRequest.objects.filter(name=mentions.user)
    (refusals.filter(tenant=tenant) if tenant else refusals).delete()
    Reservation.objects.filter(**own).update(user_id="")
    # Without its user, a key could send as anyone.
    keys = ApiKey.objects.filter(end_user=mentions.user)
    if tenant:
        keys = keys.filter(tenant=tenant)
    keys.update(end_user="", revoked_at=Coalesce("revoked_at", Now()))
    for label, fields in REWORDED.items():
        for row in _mentioning(label, fields, mentions, tenant).iterator(100):
            _reword(row, fields, mentions)


def delete_traces(mentions: Mentions) -> None:
    """Call this outside any lock: these tables are slow to search, and no change to the calls writes to them."""
    for label, fields in DELETED.items():
        _mentioning(label, fields, mentions, None).delete()
    # A task's error is pickled, so only Python can read it.
    for task in Task.objects.filter(success=False).iterator(100):
        if mentions.without(str(task.result)) != str(task.result):
            task.delete()


def names_left(mentions: Mentions) -> list[str]:
    sentences = []
    for label, fields in LEFT.items():
        rows = _mentioning(label, fields, mentions, None)
        if rows.exists():
            kind = rows.model._meta.verbose_name_plural
            sentences.append(f"The id is also in a name that an admin chose, among the {kind}. That name stays.")
    return sentences


def _mentioning(label: str, fields: tuple[str, ...], mentions: Mentions, tenant: Tenant | None) -> QuerySet[Any]:
    model = apps.get_model(label)
    columns = [connection.ops.quote_name(field) for field in fields]
    found, parameters = mentions.found_in(f"concat_ws(E'\\n', {', '.join(columns)})")
    rows = model._default_manager.filter(RawSQL(found, parameters, BooleanField()))
    if tenant and hasattr(model, "tenant_id"):
        return rows.filter(tenant_id=tenant.pk)
    return rows


def _reword(row: Any, fields: tuple[str, ...], mentions: Mentions) -> None:
    changes = {}
    for field in fields:
        # A job that is still running needs its parameters.
        if field == "parameters" and row.status in Job.UNFINISHED:
            continue
        old = getattr(row, field)
        is_json = isinstance(row._meta.get_field(field), JSONField)
        new = mentions.texts_without(old) if is_json else mentions.without(old)
        if new != old:
            changes[field] = new
    type(row)._default_manager.filter(pk=row.pk).update(**changes)


class Erasure(Rewrite, frozen=True):
    kind = "eraseUser"
    page = "erase-user"
    title = "Erase a user"
    description = "Remove a user's id from every table. The spend stays, under no user."
    secret_fields = ("user", "longerIds")
    runs_alone = True

    user: str = ""
    tenant: str = ""
    longer_ids: tuple[str, ...] = ()
    """Other users' ids that contain this one."""

    @classmethod
    def of(cls, user: str, tenant: str = "") -> "Erasure":
        user = values.required("user", values.name, user)
        if user == EACH:
            raise BadInput("must be one user's id", "user")
        others = DailyUserSpend.objects.filter(user_id__contains=user).exclude(user_id=user)
        mentions = Mentions(user, is_ambiguous(user))
        longer_ids = []
        for other in others.values_list("user_id", flat=True).distinct().order_by("user_id"):
            if mentions.without(other) != other:
                longer_ids.append(other)
        return cls(user, tenant_named(tenant).slug if tenant else "", tuple(longer_ids))

    def __str__(self) -> str:
        return f"Erase a user of {self.tenant}" if self.tenant else "Erase a user"

    def previewed_subject(self) -> str:
        return f"Erase the user {self.user} from {self.tenant or 'all tenants'}"

    def is_same_as(self, other: Rewrite) -> bool:
        return isinstance(other, Erasure) and (other.user, other.tenant) == (self.user, self.tenant)

    def mentions(self, job_id: int = 0) -> Mentions:
        # The job's number keeps two erased users' runs, cases and call ids apart.
        return Mentions(self.user, is_ambiguous(self.user), self.longer_ids, stand_in=f"erased-{job_id}")

    def only_tenant(self) -> Tenant | None:
        return tenant_named(self.tenant) if self.tenant else None

    def calls(self) -> QuerySet[Call]:
        calls = Call.objects.filter(RawSQL(*erasure.naming_condition(self.mentions()), BooleanField()))
        return calls.filter(tenant=self.only_tenant()) if self.tenant else calls

    def expected_effect(self) -> Effect:
        return replace(self._effect_on(self.calls()), pruned_calls=self._pruned_calls())

    def warnings(self) -> list[str]:
        warnings = [
            "It cannot reach archives, backups, exported files, uploads that are yet to be imported, logs, alerts "
            "that have been sent, or the sources themselves, such as Langfuse. PostgreSQL keeps old copies of rows on "
            "its disk until it reuses the space.",
            "It removes this id, and not other facts about the person, such as an address in metadata.",
            "The user's own budgets are deleted, and their keys revoked. A call that is new or has changed, and names "
            "the user, is stored as it comes.",
            *names_left(self.mentions()),
        ]
        if is_ambiguous(self.user):
            warnings.append(
                "The id is so short or so common that other text may hold it by chance. It is erased where it follows "
                "the word user, and where it is a whole value in one of the user's own calls."
            )
        if self.tenant:
            warnings.append("Other tenants, and budgets that apply to every tenant, keep the id.")
        return warnings

    def begin(self, job_id: int) -> None:
        delete_traces(self.mentions(job_id))
        erase_from_spans(self.mentions(job_id), self.tenant)

    def apply(self, table: CallTable, call_ids: list[int], job_id: int) -> Effect:
        effect = self._effect_on(Call.objects.filter(id__in=call_ids))
        erasure.erase_from_calls(table, call_ids, self.mentions(job_id))
        return effect

    def conclude(self, job_id: int) -> Effect:
        tenant, mentions = self.only_tenant(), self.mentions(job_id)
        tenant_ids = [tenant.pk] if tenant else list(Tenant.objects.values_list("id", flat=True))
        effect = Effect(pruned_calls=self._pruned_calls())
        # A writer locks its tenants before it touches an alert or a reservation, so this does too.
        erasure.erase_from_leftovers(mentions, tenant_ids)
        erase(mentions, tenant)
        return effect

    def message(self, effect: Effect, *, dry_run: bool) -> str:
        if not (effect.calls or effect.pruned_calls):
            searched = "would be" if dry_run else "were"
            return (
                "Found nothing in the calls, and no such user in the totals of pruned days. Check how the id is "
                f"spelled. Budgets, alerts and other records {searched} cleared of it all the same."
            )
        found = [calls_and_cost(effect)] if effect.calls else []
        if effect.pruned_calls:
            found.append(f"the totals of {counted(effect.pruned_calls, 'pruned call')}")
        verb = "Would erase" if dry_run else "Erased"
        others = "other totals" if effect.pruned_calls else "totals"
        message = f"{verb} the id from {' and '.join(found)}, and from all {others} and records."
        if effect.shared_calls:
            message += f" In {counted(effect.shared_calls, 'call')} it is not the user, but in another id, tag or text."
        return message

    def _effect_on(self, calls: QuerySet[Call]) -> Effect:
        return effect_on(calls, calls.exclude(user_id=self.user).count())

    def _pruned_calls(self) -> int:
        horizon = kept_from()
        if horizon is None:
            return 0
        own = {"user_id": self.user} | ({"tenant__slug": self.tenant} if self.tenant else {})
        totals = DailyUserSpend.objects.filter(**own, day__lt=day_of(horizon)).aggregate(calls=Sum("calls", default=0))
        # A pruning that was stopped has left some calls before the horizon.
        return int(totals["calls"]) - Call.objects.filter(**own, called_at__lt=horizon).count()
