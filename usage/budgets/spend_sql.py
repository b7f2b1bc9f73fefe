"""The SQL of `usage.budgets.spend`, put together for each label from the tables that have its dimension."""

from functools import cache
from typing import NamedTuple

from usage.budgets.labels import LABELS, Label
from usage.ledger.dimensions import MODEL_KEY, Table
from usage.ledger.rollups import BILLED, DAY, KEPT_ESTIMATES
from usage.models import (
    Call,
    DailyEstimate,
    DailyLabelEstimate,
    DailySpend,
    DailyTagSpend,
    DailyTotal,
    DailyUserSpend,
    HeldTotal,
    MonthlySpend,
    Reservation,
)

# SQL for the ids of an account's tenants. A tenant whose calls are still moving into another counts with that one.
_OWNERS = {
    "tenant": "array_append(ARRAY(SELECT merging_id FROM usage_formerslug"
    " WHERE tenant_id = sent.tenant AND merging_id IS NOT NULL), sent.tenant)",
    "center": "ARRAY(SELECT id FROM usage_tenant WHERE cost_center = sent.center)",
    "all": "ARRAY(SELECT id FROM usage_tenant ORDER BY id)",
}
# Read in the same snapshot as the totals, or the first call under a new name could be missed.
_MODEL_KEYS = f"""ARRAY(
    SELECT {MODEL_KEY} FROM (SELECT provider, name model FROM usage_usedmodel
    WHERE model_id = ANY(sent.models) OR model_id IS NULL AND name = sent.name) used
)"""


class Kind(NamedTuple):
    """Accounts of one kind are read by the same SQL."""

    owners: str
    level: str

    @property
    def key(self) -> str:
        return f"{self.owners}_{self.level}"


def _accounts(kind: Kind) -> str:
    model_keys = _MODEL_KEYS if kind.level == "model" else "NULL"
    # Without the LIMIT, PostgreSQL would expect 100 accounts, and might take the time to compile the statement.
    return f"""(
        SELECT sent.*, {_OWNERS[kind.owners]} owners, {model_keys} model_keys
        FROM json_to_recordset(%({kind.key})s::json) sent (
            number int, tenant int, center text, name text, models bigint[],
            first_day date, first_month date, end_day date
        ) LIMIT %(count)s
    ) account"""


class _Part(NamedTuple):
    """Some rows of one table that count in an account."""

    table: Table
    figures: str
    """SQL for a row's dollars, tokens and unpriced calls."""
    when: str

    def select(self, first: str = "", condition: str = "true", rows: str = "") -> str:
        return f"""
            SELECT {first} {self.figures} FROM {rows or self.table._meta.db_table}
            WHERE tenant_id = ANY(account.owners) AND {self.when} AND {condition}
        """


_TOTALS = "cost_usd, input_tokens + output_tokens, unpriced_calls"
_ESTIMATES = "estimated_cost_usd, estimated_tokens, NULL::bigint"
_HOLDS = "cost_usd, tokens, NULL::bigint"
_CALLS = f"""
    CASE WHEN {BILLED} THEN coalesce(cost_usd, CASE WHEN {KEPT_ESTIMATES.condition} THEN estimated_cost_usd END) END,
    CASE WHEN {BILLED} THEN
        coalesce(input_tokens + output_tokens, CASE WHEN {KEPT_ESTIMATES.condition} THEN estimated_tokens END) END,
    (cost_usd IS NULL)::int
"""
_IN_DAYS = "day >= account.first_day AND day < account.end_day"


def _spent(label: Label | None) -> list[_Part]:
    """The smallest totals that have the label, with the estimates that calls of unknown cost have kept."""
    daily = _first_with(label, DailyTotal, DailySpend, DailyUserSpend, DailyTagSpend)
    estimates = _first_with(label, DailyEstimate, DailyLabelEstimate)
    if daily is None or estimates is None:
        # Adding 0 keeps PostgreSQL from the index of days, where that of the label is far better.
        return [_Part(Call, _CALLS, f"{DAY} + 0 >= account.first_day AND {DAY} + 0 < account.end_day")]
    kept = _Part(estimates, _ESTIMATES, _IN_DAYS)
    if not _first_with(label, MonthlySpend):
        return [_Part(daily, _TOTALS, _IN_DAYS), kept]
    return [
        _Part(daily, _TOTALS, _between("day", "account.first_day", "account.first_month")),
        _Part(MonthlySpend, _TOTALS, _between("month", "account.first_month", "account.end_day")),
        kept,
    ]


def _between(column: str, first: str, end: str) -> str:
    """The first condition spares an empty range one look-up for each tenant."""
    return f"{first} < {end} AND {column} >= {first} AND {column} < {end}"


def _held(kind: Kind, label: Label | None) -> list[_Part]:
    live = "expires_at > %(now)s"
    # Over many tenants there are more sums than open reservations.
    if kind.owners != "tenant" or not _first_with(label, HeldTotal):
        return [_Part(Reservation, _HOLDS, live)]
    return [
        _Part(Reservation, _HOLDS, f"{live} AND expires_at < %(next_step)s"),
        _Part(HeldTotal, _HOLDS, "expiring_from >= %(next_step)s"),
    ]


def _first_with(label: Label | None, *tables: Table) -> Table | None:
    return next((table for table in tables if label is None or label.is_in(table)), None)


@cache
def sums_sql(kind: Kind) -> str:
    """A row for each account: its number, and the fields of its `Use`."""
    label = LABELS.get(kind.level)

    def total(parts: list[_Part]) -> str:
        rows = " UNION ALL ".join(part.select(condition=_has_the_name(label, part.table)) for part in parts)
        return f"""LATERAL (
            SELECT coalesce(sum(usd), 0) usd, coalesce(sum(tokens), 0) tokens, coalesce(sum(calls), 0)::bigint unpriced
            FROM ({rows}) part (usd, tokens, calls)
        )"""

    return f"""
        SELECT account.number, spent.usd, spent.tokens, held.usd, held.tokens, spent.unpriced
        FROM {_accounts(kind)}, {total(_spent(label))} spent, {total(_held(kind, label))} held
    """


def _has_the_name(label: Label | None, table: Table) -> str:
    if label is None:
        return "true"
    if label.is_in(table):
        return label.condition_sql
    return f"labels -> '{label.level}' ? account.name"


@cache
def largest_sql(kind: Kind) -> str:
    """A row for each account: its number, and the names that have used and hold the most."""
    label = LABELS[kind.level]
    rows = " UNION ALL ".join(_by_name(label, part) for part in (*_spent(label), *_held(kind, label)))
    return f"""
        SELECT account.number, ARRAY(
            SELECT name FROM ({rows}) part (name, usd, tokens)
            WHERE name <> '' AND starts_with(name, left(account.name, -1))
                AND (%(like)s = '' OR lower(name COLLATE "default") = lower(%(like)s))
            GROUP BY name ORDER BY sum(CASE WHEN %(in_usd)s THEN usd ELSE tokens END) DESC NULLS LAST, name
            LIMIT %(most)s
        ) FROM {_accounts(kind)}
    """


def _by_name(label: Label, part: _Part) -> str:
    if not label.is_in(part.table):
        return part.select(f"jsonb_array_elements_text(labels -> '{label.level}'),")
    if part.table is not Call:
        return part.select(f"{label.name_sql},")
    latest = """unnest(account.owners) owner, LATERAL (
        SELECT * FROM usage_call WHERE tenant_id = owner ORDER BY called_at DESC
        LIMIT greatest(100, %(latest)s / %(count)s / cardinality(account.owners))
    ) latest"""
    return part.select(f"{label.name_sql},", rows=latest)
