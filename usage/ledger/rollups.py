"""What each total is, in SQL over the calls. Writing, verifying and repairing all use these definitions."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cache

from django.db.backends.utils import CursorWrapper

from usage.days import day_sql
from usage.ledger.entry import COLUMNS
from usage.ledger.horizon import FIRST_KEPT_DAY, KEPT_FROM

DAY = day_sql("called_at")
# The app's own cache hits reached no provider, so their tokens count nowhere.
BILLED = "status <> 'cacheHit'"


def id_array(ids: Iterable[int]) -> str:
    """A PostgreSQL array literal, which is much cheaper to build than to adapt from a list."""
    return "{" + ",".join(map(str, ids)) + "}"


def _sum(expression: str, condition: str = BILLED) -> str:
    return f"coalesce(sum({expression}) FILTER (WHERE {condition}), 0)"


@dataclass(frozen=True)
class Rollup:
    name: str
    table: str
    keys: dict[str, str]
    sums: dict[str, str]
    minima: dict[str, str] = field(default_factory=dict)
    maxima: dict[str, str] = field(default_factory=dict)
    condition: str = "true"
    join: str = ""
    """SQL that follows the table of calls, for a total in which one call counts in several rows."""
    needs: tuple[str, ...] = ()
    """A call that has none of these columns set fails `condition`, so a batch of such calls skips this total."""

    @property
    def extremes(self) -> dict[str, str]:
        minima = {column: f"min({value})" for column, value in self.minima.items()}
        maxima = {column: f"max({value})" for column, value in self.maxima.items()}
        return minima | maxima

    @property
    def columns(self) -> str:
        return ", ".join([*self.keys, *self.sums, *self.extremes])

    @property
    def is_daily(self) -> bool:
        """A total of days or months outlives its calls. The others are totals over the life of a run or a case."""
        return "day" in self.keys or "month" in self.keys

    def is_whole(self, row: str) -> str:
        """SQL for whether a row has lost no call to pruning. Only such a row can be rebuilt from the calls."""
        if "month" in self.keys:
            # A month's pruned part is still in the daily totals, so every month can be rebuilt.
            return "true"
        if self.is_daily:
            return f"{row}.day >= {FIRST_KEPT_DAY}"
        return f"{row}.started_at >= {KEPT_FROM}"

    def counted_in(self, row: str) -> str:
        """SQL for whether a call counts in a row."""
        same_key = [f"{value} = {row}.{column}" for column, value in self.keys.items()]
        return " AND ".join([*same_key, self.condition])

    def select(self, calls: str, sign: str = "", source: str = "usage_call") -> str:
        """The rows that the calls matching an SQL condition add up to."""
        keys = ", ".join(self.keys.values())
        figures = ", ".join([*(sign + total for total in self.sums.values()), *self.extremes.values()])
        return f"SELECT {keys}, {figures} FROM {source} {self.join} WHERE {calls} AND {self.condition} GROUP BY {keys}"

    def add(self, cursor: CursorWrapper, call_ids: str) -> None:
        cursor.execute(self._upsert(""), [call_ids])

    def adding(self, calls: str) -> str:
        """SQL that adds the calls in the named table."""
        return self._merge(self.select("true", source=calls))

    def subtract(self, cursor: CursorWrapper, call_ids: str) -> str:
        """Subtract the calls. Returns the ids of the rows that it touched, for `tidy` once the calls have changed."""
        cursor.execute(f"{self._upsert('-')} RETURNING id", [call_ids])
        return id_array(row[0] for row in cursor.fetchall())

    def tidy(self, cursor: CursorWrapper, row_ids: str) -> None:
        """Drop rows that have lost all their calls. A minimum or maximum cannot be subtracted, so find it again."""
        cursor.execute(f"DELETE FROM {self.table} WHERE id = ANY(%s::bigint[]) AND calls = 0", [row_ids])
        if not self.extremes:
            return
        columns = ", ".join(self.extremes)
        cursor.execute(
            f"""
            UPDATE {self.table} stale SET ({columns}) = ROW({", ".join(f"fresh.{name}" for name in self.extremes)})
            FROM {self.table} total, LATERAL (
                SELECT {", ".join(self.extremes.values())} FROM usage_call WHERE {self.counted_in("total")}
            ) fresh ({columns})
            WHERE total.id = ANY(%s::bigint[]) AND stale.id = total.id AND {self.is_whole("total")}
                AND ({" OR ".join(f"fresh.{name} <> total.{name}" for name in self.extremes)})
            """,
            [row_ids],
        )

    def shift(self, old: str, new: str) -> str:
        """SQL that subtracts the calls in table `old` and adds those in table `new`, writing each row once."""
        return self.absorb(f"{self.select('true', '-', old)} UNION ALL {self.select('true', '', new)}")

    def absorb(self, rows: str) -> str:
        """SQL that adds a query's rows, which have this total's columns and may repeat a key."""
        return self._merge(self.summed(rows))

    def summed(self, rows: str) -> str:
        """SQL for a query's rows, which have this total's columns, with one row for each key."""
        keys = ", ".join(self.keys)
        figures = [
            *(f"sum({column})" for column in self.sums),
            *(f"min({column})" for column in self.minima),
            *(f"max({column})" for column in self.maxima),
        ]
        return f"SELECT {keys}, {', '.join(figures)} FROM ({rows}) side ({self.columns}) GROUP BY {keys}"

    def _upsert(self, sign: str) -> str:
        return self._merge(self.select("id = ANY(%s::bigint[])", sign))

    def _merge(self, rows: str) -> str:
        merged = [
            *(f"{column} = total.{column} + excluded.{column}" for column in self.sums),
            *(f"{column} = least(total.{column}, excluded.{column})" for column in self.minima),
            *(f"{column} = greatest(total.{column}, excluded.{column})" for column in self.maxima),
        ]
        return (
            f"INSERT INTO {self.table} AS total ({self.columns}) {rows} "
            f"ON CONFLICT ({', '.join(self.keys)}) DO UPDATE SET {', '.join(merged)}"
        )


def _columns(*names: str) -> dict[str, str]:
    return {name: name for name in names}


_TOTALS = {
    "calls": "count(*)",
    "unpriced_calls": "count(*) FILTER (WHERE cost_usd IS NULL)",
    "input_tokens": _sum("input_tokens"),
    "output_tokens": _sum("output_tokens"),
    "cost_usd": _sum("cost_usd"),
}

RUNS = Rollup(
    "runs",
    "usage_run",
    keys=_columns("tenant_id", "run_id", "skill_id"),
    sums=_TOTALS,
    minima={"started_at": "called_at"},
    maxima={"max_call_tokens": f"CASE WHEN {BILLED} THEN coalesce(input_tokens + output_tokens, 0) ELSE 0 END"},
)

CASES = Rollup(
    "cases",
    "usage_case",
    keys=_columns("tenant_id", "case_id"),
    sums=_TOTALS,
    minima={"started_at": "called_at"},
    maxima={"ended_at": "called_at", "user_id": "user_id"},
    condition="case_id <> ''",
    needs=("case_id",),
)

DAILY_SPEND = Rollup(
    "dailySpend",
    "usage_dailyspend",
    keys={
        "tenant_id": "tenant_id",
        "day": DAY,
        **_columns("skill_id", "phase", "provider", "model", "superseded", "unpriced_reason"),
    },
    sums=_TOTALS
    | {
        "approximate_calls": "count(*) FILTER (WHERE approximate)",
        "approximate_usd": _sum("cost_usd", "approximate"),
        "cache_read_tokens": _sum("cache_read_tokens"),
        "cache_write_tokens": _sum("cache_write_tokens"),
        "cache_write_1h_tokens": _sum("cache_write_1h_tokens"),
        "uncached_input_tokens": _sum("greatest(input_tokens - cache_read_tokens - cache_write_tokens, 0)"),
        "cost_input_usd": _sum("cost_input_usd"),
        "cost_output_usd": _sum("cost_output_usd"),
        "cache_savings_usd": _sum("cache_savings_usd"),
        "cache_hits": f"count(*) FILTER (WHERE NOT {BILLED})",
        "cache_hit_savings_usd": _sum("cache_savings_usd", f"NOT {BILLED}"),
        "discount_usd": _sum("list_cost_usd - cost_usd"),
    },
)

DAILY_TOTALS = Rollup(
    "dailyTotals",
    "usage_dailytotal",
    keys={"tenant_id": "tenant_id", "day": DAY, "in_case": "case_id <> ''"},
    sums=_TOTALS,
)

MONTHLY_SPEND = Rollup(
    "monthlySpend",
    "usage_monthlyspend",
    keys={
        "tenant_id": "tenant_id",
        "month": f"date_trunc('month', {DAY}::timestamp)::date",
        **_columns("provider", "model"),
    },
    sums=_TOTALS | {"discount_usd": DAILY_SPEND.sums["discount_usd"]},
)

DAILY_USERS = Rollup(
    "dailyUsers",
    "usage_dailyuserspend",
    keys={"tenant_id": "tenant_id", "day": DAY, "user_id": "user_id"},
    sums=_TOTALS,
)

DAILY_TAGS = Rollup(
    "dailyTags",
    "usage_dailytagspend",
    keys={"tenant_id": "tenant_id", "day": DAY, "key": 'tag.key COLLATE "C"', "value": 'tag.value COLLATE "C"'},
    sums=_TOTALS,
    condition="tags IS NOT NULL",
    needs=("tags",),
    join="CROSS JOIN jsonb_each_text(tags) tag",
)

KEPT_ESTIMATES = Rollup(
    "keptEstimates",
    "usage_dailyestimate",
    keys={"tenant_id": "tenant_id", "day": DAY, **_columns("user_id", "skill_id")},
    sums={
        "calls": "count(*)",
        "estimated_cost_usd": _sum("estimated_cost_usd", "cost_usd IS NULL"),
        "estimated_tokens": _sum("estimated_tokens", "input_tokens IS NULL"),
    },
    condition="(estimated_cost_usd IS NOT NULL OR estimated_tokens IS NOT NULL) AND status IN ('ok', 'aborted')",
    needs=("estimated_cost_usd", "estimated_tokens"),
)

LABEL_ESTIMATES = replace(
    KEPT_ESTIMATES,
    name="labelEstimates",
    table="usage_dailylabelestimate",
    keys={
        "tenant_id": "tenant_id",
        "day": DAY,
        **{column: f'named.own_{column} COLLATE "C"' for column in ("provider", "model", "key", "value")},
    },
    # One row with all four names could be too long for an index.
    join="""CROSS JOIN LATERAL (
        SELECT provider, model, '', '' UNION ALL SELECT '', '', key, value FROM jsonb_each_text(tags)
    ) named (own_provider, own_model, own_key, own_value)""",
)

ROLLUPS = (
    *(RUNS, CASES, DAILY_SPEND, DAILY_TOTALS, DAILY_USERS, DAILY_TAGS),
    *(KEPT_ESTIMATES, MONTHLY_SPEND, LABEL_ESTIMATES),
)

# This total counts runs and not calls, so a trigger on the runs maintains it, and it is not in `ROLLUPS`.
DAILY_RUNS = Rollup(
    "dailyRuns",
    "usage_dailyruns",
    keys={"tenant_id": "tenant_id", "day": day_sql("started_at"), "skill_id": "skill_id"},
    sums={"runs": "count(*)"},
)

# Of the attempts at one request, all but the last are superseded. If two share a time, one that succeeded is last.
SUPERSEDED = """
    row_number() OVER (
        PARTITION BY tenant_id, request_id ORDER BY called_at DESC, status = 'ok' DESC, external_id DESC, source
    ) > 1
"""


@cache
def adding_statement(names: tuple[str, ...]) -> str:
    """SQL that adds the calls with the given ids to the named totals, reading each call only once.

    It gives the tokens of the largest run that it has added to.
    """
    adding = {each.table: each.adding("written") for each in ROLLUPS if each.name in names}
    adding[RUNS.table] += " RETURNING input_tokens + output_tokens tokens"
    inserts = ", ".join(f"into_{table} AS ({insert})" for table, insert in adding.items())
    # Each call's day is worked out once, and not once for each total.
    inserts = inserts.replace(DAY, "call_day")
    words = set(re.findall(r"\w+", inserts))
    columns = ", ".join(column for column in COLUMNS if column in words and column != "id")
    written = f"SELECT {columns}, {DAY} call_day FROM usage_call WHERE id = ANY(%s::bigint[])"
    return f"WITH written AS MATERIALIZED ({written}), {inserts} SELECT max(tokens) FROM into_{RUNS.table}"
