"""The SQL views, and every statement in docs/metabase.md."""

import re
import uuid
from datetime import timedelta
from decimal import Decimal
from pathlib import Path

import pytest
from django.db import ProgrammingError, connection, transaction

from tests.helpers import add_price, call, exact, store
from tests.langfuse.standin import HAIKU, ago
from tests.langfuse.syncing import sync

MANUAL = (Path(__file__).parents[2] / "docs" / "metabase.md").read_text()
SQL = dict(re.findall(r"^#+ ([^\n]+)\n(?:(?!^#).)*?```sql\n(.*?)```", MANUAL, re.DOTALL | re.MULTILINE))
ROLE = SQL.pop("A role that sees only the views")
AT = ago(days=2).replace(hour=12, minute=0, second=0, microsecond=0)
DAY, DAY_BEFORE = AT.date(), AT.date() - timedelta(days=1)

# A plain generation costs $0.0015. The cached one costs 100 + 900 + 2,500 + 250 millionths, and uncached 11,350.
ANSWERS = {
    "Daily spend": [(DAY_BEFORE, Decimal("0.0015"), 1, 0), (DAY, Decimal("0.00525"), 3, 1)],
    "Cost per case": [("default", 2, Decimal("0.003375"), Decimal("0.0015"), Decimal("0.00525"), 1)],
    "By agent": [("assess", Decimal("0.00375"), 1, 0, 1799), ("triage", Decimal("0.003"), 3, 1, 1500)],
    "By model and tier": [(HAIKU, "economy", Decimal("0.00675"), 3, 0), ("house-model", None, 0, 1, 1)],
    "Cache use": [(DAY_BEFORE, 0, 0, 0, 0), (DAY, 9000, 2000, Decimal("0.6870"), Decimal("0.0076"))],
    "The dearest cases": [
        ("default", "case-1", "u-1", Decimal("0.00525"), 2, 0),
        ("default", "case-2", None, Decimal("0.003"), 3, 1),
    ],
}


@pytest.fixture
def metabase(server, project):
    """A cursor with the rights of the documented role, on five generations."""
    cached = {"input": 100, "output": 50, "input_cache_read": 9000, "input_cache_creation": 2000}
    server.add("cached", AT, sessionId="case-1", userId="u-1", name="assess", usageDetails=cached, latency=1.799)
    server.add("earlier", AT - timedelta(days=1), sessionId="case-1")
    server.add("plain", AT, sessionId="case-2")
    server.add("unpriced", AT, sessionId="case-2", model="house-model")
    server.add("long ago", ago(days=31), sessionId="case-2")
    sync(project, (ago(days=32), ago()))
    store(call("replayed", calledAt="2020-01-01T00:00:00Z", status="cacheHit", skillId="faq", promptChars=7))
    # Roles belong to the whole server, which other test runs may share.
    role = f"metabase_{uuid.uuid4().hex}"
    with connection.cursor() as cursor:
        cursor.execute(ROLE.replace("metabase", role))
        cursor.execute(f"SET LOCAL ROLE {role}")
        yield cursor
        cursor.execute("RESET ROLE")


def one_row(cursor, query):
    cursor.execute(query)
    (row,) = cursor.fetchall()
    return dict(zip((column.name for column in cursor.description), row, strict=True))


def test_the_documented_queries_give_the_right_answers(metabase):
    answers = {}
    for title, query in SQL.items():
        metabase.execute(query)
        answers[title] = metabase.fetchall()
    assert answers == ANSWERS


def test_the_role_reads_the_views_and_nothing_else(metabase):
    metabase.execute(
        "SELECT relname, has_table_privilege(oid, 'INSERT, UPDATE, DELETE') FROM pg_class "
        "WHERE relnamespace = 'public'::regnamespace AND has_table_privilege(oid, 'SELECT, INSERT, UPDATE, DELETE')"
    )
    assert dict(metabase.fetchall()) == {
        "llm_usage": False,
        "token_usage": False,
        "skill_runs": False,
        "daily_spend": False,
    }
    with pytest.raises(ProgrammingError, match="permission denied"), transaction.atomic():
        metabase.execute("SELECT secret_key FROM usage_langfuseproject")


def test_a_generation_in_llm_usage(metabase):
    row = one_row(metabase, "SELECT * FROM llm_usage WHERE langfuse_generation_id = 'cached'")
    assert row.pop("id") > 0
    assert row.pop("synced_at") > ago(minutes=10)
    assert row == {
        "case_id": "case-1",
        "patient_id": "u-1",
        "tenant_id": "default",
        "agent_name": "assess",
        "langfuse_generation_id": "cached",
        "langfuse_trace_id": "trace-cached",
        "model": HAIKU,
        "tier": "economy",
        "provider": "anthropic",
        "latency_ms": 1799,
        "called_at": AT,
        "input_tokens": 11_100,
        "output_tokens": 50,
        "total_tokens": 11_150,
        "cache_creation_tokens": 2000,
        "cache_read_tokens": 9000,
        "cost_total_usd": Decimal("0.00375"),
        "cost_input_usd": Decimal("0.0035"),
        "cost_output_usd": Decimal("0.00025"),
    }


def test_the_views_agree_with_each_other_and_have_the_documented_columns(metabase):
    for view, cost in {
        "llm_usage": "cost_total_usd",
        "token_usage": "estimated_cost_usd",
        "daily_spend": "cost_usd",
    }.items():
        totals = one_row(metabase, f"SELECT sum(total_tokens) AS tokens, sum({cost}) AS cost FROM {view}")
        assert totals == {"tokens": 11_150 + 4 * 1100, "cost": Decimal("0.00825")}
        (documented,) = re.findall(rf"^\| `{view}` \|.*\|(.*)\|$", MANUAL, re.MULTILINE)
        assert list(one_row(metabase, f"SELECT * FROM {view} LIMIT 1")) == re.findall(r"`(\w+)`", documented)
    replayed = one_row(metabase, "SELECT * FROM token_usage WHERE workspace_id = 'acme'")
    assert (replayed["skill_id"], replayed["phase"], replayed["prompt_chars"]) == ("faq", None, 7)


def test_skill_runs_has_a_runs_totals_by_provider_and_phase(db):
    add_price(input="1", output="10")
    run = {"runId": "r", "skillId": "review"}
    store(
        call("a", 1000, 100, phase="classify", **run),
        call("b", 3000, 0, **run),
        call("c", 50, 5, phase="classify", provider="other", **run),
        call("d", 9000, 0, phase="classify", status="cacheHit", **run),
        call("theirs", tenant="globex", **run),
    )
    with connection.cursor() as cursor:
        row = one_row(cursor, "SELECT * FROM skill_runs WHERE workspace_id = 'acme'")

    assert (row["id"], row["skill_id"], row["calls"], row["unpriced_calls"]) == ("r", "review", 4, 1)
    assert exact(row["token_usage"]) == {
        "total_tokens": 4155,
        "input_tokens": 4050,
        "output_tokens": 105,
        "estimated_cost_usd": Decimal("0.005"),
        "by_provider": {
            "acme-ai": {"tokens": 4100, "cost_usd": Decimal("0.005"), "calls": 3, "unpriced_calls": 0},
            "other": {"tokens": 55, "cost_usd": None, "calls": 1, "unpriced_calls": 1},
        },
        "by_phase": {
            "classify": {"tokens": 1155, "cost_usd": Decimal("0.002"), "calls": 3, "unpriced_calls": 1},
            "(none)": {"tokens": 3000, "cost_usd": Decimal("0.003"), "calls": 1, "unpriced_calls": 0},
        },
    }
