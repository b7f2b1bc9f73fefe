"""Who has asked each budget before a call, and whom it has refused. No decision on a request depends on either."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from datetime import datetime, timedelta
from operator import attrgetter

from django.db import connection
from django.db.models import F, Window
from django.db.models.functions import RowNumber
from django.utils import timezone

from usage import exactjson
from usage.budgets.in_force import Allowance, AllowanceIndex, Spender, allowances_for, spenders_of
from usage.budgets.labels import LABELS
from usage.db.prepared import execute_often
from usage.ledger.rollups import id_array
from usage.ledger.table import read_entries
from usage.models import Ask, Budget, Call, RefusedRequest, Reservation

LATELY = timedelta(days=7)
MOST_REFUSALS = 200
_MOST_EARLIER = 500
# Noting every ask would add a write to every reservation.
_ASK_STEP = timedelta(minutes=10)
_REFUSAL_KEY = ("budget_id", "tenant_id", "name")
_ADMITTED = """
    UPDATE usage_refusedrequest SET admitted_since = true WHERE id IN (
        SELECT id FROM json_to_recordset(%s::json) admitted (budget_id bigint, tenant_id int, name text)
        JOIN usage_refusedrequest refused USING (budget_id, tenant_id, name)
        WHERE NOT admitted_since FOR UPDATE OF refused SKIP LOCKED
    )
"""


def note_asks(allowances: Iterable[Allowance], at: datetime) -> None:
    stale = [each for each in allowances if each.asked_at is None or each.asked_at < at - _ASK_STEP]
    # The order keeps two writers from deadlocking.
    keys = sorted({(allowance.budget.pk, allowance.tenant_id) for allowance in stale})
    asks = [Ask(budget_id=budget_id, tenant_id=tenant_id, asked_at=at) for budget_id, tenant_id in keys]
    if asks:
        Ask.objects.bulk_create(
            asks, update_conflicts=True, unique_fields=["budget", "tenant"], update_fields=["asked_at"]
        )


def note_earlier_asks(budget: Budget) -> None:
    """A budget that was just saved does not merely alert, if the latest calls that it covers made reservations."""
    now = timezone.now()
    own = {"tenant": budget.tenant_id} if budget.tenant_id else {}
    latest = Call.objects.filter(called_at__gt=now - LATELY, **own).order_by("-called_at")[:_MOST_EARLIER]
    reserved = [id for id, reservation_id in latest.values_list("id", "reservation_id") if reservation_id]
    calls = read_entries("WHERE id = ANY(%s::bigint[])", [id_array(reserved)])
    spenders = spenders_of(calls, LABELS.keys() & {budget.level})
    for hold in Reservation.objects.filter(expires_at__gt=now, **own)[:_MOST_EARLIER]:
        others = [(level, name) for level, names in (hold.labels or {}).items() for name in names]
        spenders.add(Spender(hold.tenant_id, hold.user_id, hold.skill_id, tuple(others)))
    if spenders:
        index = AllowanceIndex(each for each in allowances_for(spenders, now) if each.budget == budget)
        note_asks([allowance for spender in spenders for allowance, _ in index.of(spender)], now)


def note_refusals(refusals: Collection[RefusedRequest]) -> None:
    if refusals:
        RefusedRequest.objects.bulk_create(
            sorted(refusals, key=attrgetter(*_REFUSAL_KEY)),
            update_conflicts=True,
            unique_fields=["budget", "tenant", "name"],
            update_fields=["amount", "refused_at", "admitted_since"],
        )


def note_admissions(admitted: Iterable[tuple[Allowance, str]]) -> None:
    """Whoever is admitted under a budget is no longer being refused by it."""
    keys = {(each.budget.pk, each.tenant_id, name) for each, name in admitted if each.has_refused}
    if keys:
        with connection.cursor() as cursor:
            rows = [dict(zip(_REFUSAL_KEY, key, strict=True)) for key in keys]
            execute_often(cursor, _ADMITTED, [exactjson.dumps(rows)])


def tenants_that_asked(budget_ids: Collection[int], now: datetime) -> dict[int, set[int]]:
    """For each of these budgets, the tenants that have lately asked it first."""
    asked = defaultdict(set)
    asks = Ask.objects.filter(budget__in=budget_ids, asked_at__gt=now - LATELY)
    for budget_id, tenant_id in asks.values_list("budget", "tenant"):
        asked[budget_id].add(tenant_id)
    return asked


def refusals_under(budget_ids: Collection[int]) -> Sequence[RefusedRequest]:
    """The latest of each budget and tenant, from the last one back."""
    place = Window(RowNumber(), partition_by=[F("budget"), F("tenant")], order_by="-refused_at")
    refusals = RefusedRequest.objects.filter(budget__in=budget_ids).annotate(place=place)
    return list(refusals.filter(place__lte=MOST_REFUSALS).order_by("-refused_at"))
