"""Which budgets apply to a tenant and to a call, and with which top-ups."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from datetime import datetime
from decimal import Decimal
from typing import Any, NamedTuple

from django.db import connection

from usage.access import Reach, Whose
from usage.budgets.labels import LABELS
from usage.days import day_of
from usage.db.prepared import execute_often
from usage.ledger.entry import Entry
from usage.ledger.rollups import id_array
from usage.models import Budget
from usage.models.budgets import ALL_CALLS, LABEL_COLUMNS, for_each
from usage.prices.store import current_book

_COLUMNS = ", ".join(field.attname for field in Budget._meta.fields)
_NAME = "user_id || skill_id || other_name"
_SAME_LABEL = " AND ".join(f"{column} = general.{column}" for column in LABEL_COLUMNS)
# A tenant's own budgets replace only the defaults with the same label, so capping a user lifts no other cap.
_OF_A_TENANT = f"""
    SELECT {_COLUMNS} FROM usage_budget WHERE tenant_id = tenant.id
    UNION ALL
    SELECT {_COLUMNS} FROM usage_budget general WHERE tenant_id IS NULL AND NOT shared AND cost_center = ''
        AND NOT EXISTS (SELECT FROM usage_budget WHERE tenant_id = tenant.id AND {_SAME_LABEL} AND NOT keeps_defaults)
    UNION ALL
    SELECT {_COLUMNS} FROM usage_budget WHERE tenant_id IS NULL
        AND (shared OR cost_center = nullif(tenant.cost_center, '') COLLATE "C")
"""
IDS_IN_FORCE = f"""
    SELECT budget.id FROM usage_tenant tenant, LATERAL ({_OF_A_TENANT}) budget WHERE tenant.id = ANY(%s::int[])
"""


def _in_force(tenants: str, budgets: str = _OF_A_TENANT) -> str:
    of_both = "budget_id = budget.id AND tenant_id = tenant.id"
    return f"""
        SELECT budget.*, tenant.id, tenant.slug, top_up.names, top_up.amounts,
            (SELECT asked_at FROM usage_ask WHERE {of_both}),
            (SELECT true FROM usage_refusedrequest WHERE {of_both} AND NOT admitted_since LIMIT 1)
        FROM ({tenants}) tenant (id, slug, cost_center), LATERAL ({budgets}) budget, LATERAL (
            SELECT array_agg({_NAME}) names, array_agg(amount) amounts FROM usage_topup
            WHERE budget_id = budget.id AND (tenant_id = tenant.id OR tenant_id IS NULL)
                AND unit = budget.unit AND (expires_at > %(now)s OR expires_at IS NULL)
        ) top_up
    """


# The spend of a tenant that is being merged counts in the budgets of the one that takes it over.
_OF_ALL = _in_force("""
    SELECT id, slug, cost_center FROM usage_tenant
    WHERE NOT EXISTS (SELECT FROM usage_formerslug WHERE merging_id = usage_tenant.id)
""")
# An id that no tenant has stands for one that has not been seen yet.
_OF_TENANTS = _in_force("""
    SELECT id, coalesce(slug, ''), cost_center FROM unnest(%(tenants)s::int[]) id LEFT JOIN usage_tenant USING (id)
""")
# A tenant may have a budget for each of thousands of users. Providers and models go by several names.
_OF_SPENDERS = f"""{_OF_TENANTS} WHERE coalesce(budget.starts_on <= %(today)s, true)
    AND ({_NAME} = ANY(%(names)s::text[]) OR right({_NAME}, 1) = '*' OR other_level IN ('provider', 'model'))
"""
_POOLED = _in_force(
    "SELECT 0, '', ''", f"SELECT {_COLUMNS} FROM usage_budget WHERE tenant_id IS NULL AND (shared OR cost_center <> '')"
)
LEVELS_IN_USE = f"""
    SELECT DISTINCT CASE
        WHEN user_id <> '' THEN 'user' WHEN skill_id <> '' THEN 'skill' WHEN other_name <> '' THEN other_level
        ELSE '{ALL_CALLS}'
    END FROM usage_budget WHERE tenant_id = ANY(%(ids)s::int[]) OR tenant_id IS NULL
"""
"""SQL for what these tenants may be limited by. It is much quicker than reading their budgets."""

Named = tuple[str, str]
"""A level and a name, such as ("tag", "team=search")."""


class Spender(NamedTuple):
    """Who makes a call, and what kind of call it is, as far as budgets care."""

    tenant_id: int
    user_id: str = ""
    skill_id: str = ""
    other_labels: tuple[Named, ...] = ()

    @property
    def labels(self) -> list[Named]:
        """All that the call counts under, from its tenant's whole spend on."""
        labels = (("user", self.user_id), ("skill", self.skill_id), *self.other_labels)
        return [(ALL_CALLS, ""), *((level, name) for level, name in labels if name)]


def spenders_of(calls: Iterable[Entry], levels: Collection[str]) -> set[Spender]:
    """The calls' spenders, with the labels of these levels alone."""
    book, spenders = current_book(), set()
    for call in calls:
        labels = [(level, name) for level in levels for name in LABELS[level].of_call(call, book)]
        spenders.add(Spender(call.tenant_id, other_labels=tuple(labels)))
    return spenders


class Allowance(NamedTuple):
    """A budget as it applies to one tenant."""

    budget: Budget
    tenant_id: int
    tenant: str
    """The slug."""
    top_ups: list[tuple[str, Decimal]]
    """Each with the name that it is for, or "" if it is for all."""
    meant: str = ""
    """The name under which calls count, where that may differ from the one in the budget."""
    asked_at: datetime | None = None
    has_refused: bool = False

    @property
    def name(self) -> str:
        return self.meant or self.budget.name

    @property
    def owner_id(self) -> int | None:
        """The tenant whose spend fills the limit, or None where that of several does."""
        return None if self.budget.is_pooled else self.tenant_id

    def name_for(self, spender: Spender) -> str | None:
        """The name that the spender's calls count under, "" for all calls, or None if they do not count."""
        return next((name for _, name in AllowanceIndex([self]).of(spender)), None)

    def top_up_of(self, name: str) -> Decimal:
        return sum((amount for only, amount in self.top_ups if only in ("", name)), Decimal(0))


class AllowanceIndex:
    """Finds a spender's allowances among thousands."""

    def __init__(self, allowances: Iterable[Allowance]) -> None:
        self._by_label: dict[tuple[int, str, str], list[Allowance]] = defaultdict(list)
        for allowance in allowances:
            self._by_label[allowance.tenant_id, allowance.budget.level, allowance.name].append(allowance)

    def of(self, spender: Spender) -> list[tuple[Allowance, str]]:
        """Each allowance that the spender's calls count in, with the name that they count under."""
        found = []
        for level, name in spender.labels:
            for written in dict.fromkeys((name, for_each(level, name))):
                found += [
                    (allowance, name) for allowance in self._by_label.get((spender.tenant_id, level, written), ())
                ]
        return found


def allowances_of(tenant_ids: Collection[int] | None, now: datetime) -> list[Allowance]:
    """None means all tenants. A budget that several of them share is listed once."""
    if tenant_ids is None:
        found = _read(_OF_ALL, {"now": now}) + _read(_POOLED, {"now": now})
    else:
        found = _read(_OF_TENANTS, {"now": now, "tenants": id_array(set(tenant_ids))})
    return list({(allowance.budget.id, allowance.owner_id): allowance for allowance in found}.values())


def own_and_pooled_allowances(tenant_ids: Iterable[int | None], now: datetime) -> list[Allowance]:
    """These tenants' own limits, and every one that tenants share, even where a cost centre has no tenant yet."""
    of_tenants = allowances_of([tenant_id for tenant_id in tenant_ids if tenant_id], now)
    return [allowance for allowance in of_tenants if allowance.owner_id] + _read(_POOLED, {"now": now})


def allowances_under(budgets: Collection[Budget], now: datetime, tenant: Whose = None) -> list[Allowance]:
    """These budgets' allowances: for some tenants, or for all that they apply to."""
    if (tenant_ids := Reach.of(tenant).ids) is not None:
        found = allowances_of(tenant_ids, now)
    elif any(budget.is_default for budget in budgets):
        found = allowances_of(None, now)
    else:
        found = own_and_pooled_allowances([budget.tenant_id for budget in budgets], now)
    wanted = {budget.pk for budget in budgets}
    return [allowance for allowance in found if allowance.budget.pk in wanted]


def allowances_for(spenders: Collection[Spender], now: datetime) -> list[Allowance]:
    """Those of the spenders' tenants, less the totals that have yet to begin and most budgets for other names."""
    names = {name for spender in spenders for _, name in spender.labels}
    tenants = id_array({spender.tenant_id for spender in spenders})
    return _read(_OF_SPENDERS, {"now": now, "today": day_of(now), "tenants": tenants, "names": list(names)})


def name_meant_by(budget: Budget) -> str:
    if budget.level == ALL_CALLS or budget.is_for_each:
        return budget.name
    return LABELS[budget.level].meant_by(budget.name)


def _read(statement: str, parameters: dict[str, Any]) -> list[Allowance]:
    with connection.cursor() as cursor:
        execute_often(cursor, statement, parameters, by_index=True)
        rows = cursor.fetchall()
    allowances = []
    budgets: dict[int, tuple[Budget, str]] = {}
    for *columns, tenant_id, slug, names, amounts, asked_at, has_refused in rows:
        # A default comes once for each of thousands of tenants.
        if columns[0] not in budgets:
            budget = Budget(*columns)
            budgets[budget.pk] = budget, name_meant_by(budget)
        budget, meant = budgets[columns[0]]
        top_ups = list(zip(names or (), amounts or (), strict=True))
        allowances.append(Allowance(budget, tenant_id, slug, top_ups, meant, asked_at, bool(has_refused)))
    return allowances
