"""How many statements the ledger sends, and that what it saves them by changes nothing."""

from contextlib import closing, suppress

import psycopg
import pytest
from django.db import DataError, connection
from django.test.utils import CaptureQueriesContext
from django.utils import timezone

from tests.helpers import add_price, assert_ledger_agrees, call, store
from tests.installation import database_url
from usage.ledger import signals, verifying
from usage.ledger.batch import Outcome
from usage.models import Alert, Call, RateCard, Tenant, ThresholdSet
from usage.pipeline import price_and_store
from usage.sources.rest.records import entry_from

pytestmark = pytest.mark.django_db(transaction=True)


@pytest.fixture(autouse=True)
def price():
    return add_price(input="10", output="100")


def statements(work):
    """Without those that only begin or end a transaction, or keep a plan."""
    with CaptureQueriesContext(connection) as captured:
        work()
    return [query["sql"] for query in captured if not query["sql"].startswith(("BEGIN", "COMMIT", "PREPARE", "DISC"))]


def now(id, *tokens, **fields):
    return call(id, *tokens, calledAt=timezone.now().isoformat(), **fields)


def test_a_live_call_under_a_budget_takes_fourteen_statements(api):
    api.post("/api/budgets", {"tenant": "acme", "hardLimit": 100})
    api.post("/api/calls", now("first"))
    assert len(statements(lambda: api.post("/api/calls", now("second", responseId="resp_" + "a" * 20)))) == 14
    assert Call.objects.count() == 2


def reported(source, count, outcome, **fields):
    calls = [call(f"{source}-{count}-{n}", responseId=f"resp_{count}-{n:020}", **fields) for n in range(count)]
    entries = [entry_from(each, tenant="acme", now=timezone.now()) for each in calls]
    for entry in entries:
        entry.source = source

    def work():
        assert price_and_store(entries).outcomes == [outcome] * count

    return len(statements(work))


@pytest.mark.parametrize(
    ("source", "change"),
    [
        ("litellm", {"calledAt": "2026-11-02T10:00:02Z"}),
        ("api", {"stepName": "renamed"}),
        ("api", {"stepName": "renamed", "calledAt": None}),
        ("api", {"calledAt": "2026-11-02T10:00:02Z"}),
    ],
    ids=["a second source", "a new label", "a new label and no time", "another time"],
)
def test_calls_that_are_reported_again_take_no_statement_each(source, change):
    counts = []
    for count in (1, 5, 150):
        reported("api", count, Outcome.NEW)
        counts.append(reported(source, count, Outcome.UPDATED, **change))
    assert counts[1] == counts[2]
    assert_ledger_agrees()


def test_a_copy_that_takes_the_stored_calls_time_has_the_rates_of_that_time_stored(price):
    add_price(start="2026-12-01T00:00:00Z", input="20", output="200")
    store(call("a"))
    price.rates = price.rates | {"input": 15}
    price.save()
    store(call("a", 2000, calledAt=None))
    stored = Call.objects.get()
    # 2,000 tokens at $15 a million, and 100 at $100.
    assert (str(stored.cost_usd.normalize()), RateCard.objects.filter(pk=stored.rate_card_id).count()) == ("0.04", 1)


def test_a_name_that_has_gone_to_another_tenant_holds_from_the_next_request(api):
    api.post("/api/calls", call("a"))
    Tenant.objects.update(slug="renamed")
    api.post("/api/calls", call("b"))
    assert dict(Call.objects.values_list("external_id", "tenant__slug")) == {"a": "renamed", "b": "acme"}


def test_an_edited_threshold_and_a_new_budget_hold_from_the_next_request(api):
    api.post("/api/calls", now("a", runId="r"))
    ThresholdSet.objects.create(tenant=Tenant.objects.get(), run_tokens_warning=1500, run_tokens_critical=2000)
    api.post("/api/budgets", {"tenant": "acme", "userId": "ann", "hardLimit": "0.01"})
    assert not Alert.objects.exists()
    api.post("/api/calls", now("b", runId="r", userId="ann"))
    assert set(Alert.objects.values_list("kind", flat=True)) == {"criticalRun", "budgetHard"}


def test_a_batch_whose_transaction_failed_unnoticed_is_not_acknowledged(api):
    def careless(**signal):
        with suppress(DataError), connection.cursor() as cursor:
            cursor.execute("SELECT 1 / 0")

    signals.recorded.connect(careless)
    try:
        assert (api.post("/api/calls", call("a")).status_code, Call.objects.count()) == (503, 0)
    finally:
        signals.recorded.disconnect(careless)


def test_a_busy_connection_is_checked_without_a_query_until_the_server_closes_it():
    def last_query():
        return other.execute("SELECT query FROM pg_stat_activity WHERE pid = %s", [pid]).fetchone()[0]

    def is_checked_quietly():
        assert connection.is_usable()
        Tenant.objects.count()
        return connection.is_usable() and "usage_tenant" in last_query()

    with closing(connection), psycopg.connect(database_url("postgres"), autocommit=True) as other:
        connection.ensure_connection()
        pid = connection.connection.info.backend_pid
        # A try fails if the second after a query happens to end within it.
        assert any(is_checked_quietly() for _ in range(10))
        other.execute("SELECT pg_terminate_backend(%s, 10000)", [pid])
        assert not connection.is_usable()


def rows_handled(plan):
    rows = plan["Actual Rows"] + sum(number for name, number in plan.items() if name.startswith("Rows Removed"))
    return rows * plan["Actual Loops"] + sum(map(rows_handled, plan.get("Plans", ())))


def test_verifying_a_tenant_that_the_statistics_have_not_seen_handles_each_row_a_few_times():
    store(*(call(str(number), caseId=str(number)) for number in range(300)))
    with connection.cursor() as cursor:
        cursor.execute("ANALYZE usage_call, usage_run, usage_case")
        store(*(call(str(number), caseId=str(number), tenant="new") for number in range(600)))
        for _, query in verifying._checks():
            cursor.execute(f"EXPLAIN (ANALYZE, FORMAT JSON) {query}", {"tenant": Tenant.objects.get(slug="new").pk})
            assert rows_handled(cursor.fetchone()[0][0]["Plan"]) < 600 * 30
