"""What happens as calls arrive: stored recommendations, the log, and alerts."""

from datetime import UTC, datetime, timedelta

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext

from backfill import jobs
from backfill.operations import REPRICE
from backfill.scope import CallScope
from backfill.worker import run_to_end
from tests.helpers import add_price, assert_ledger_agrees, call, store
from usage.models import Call, Tenant
from usage.models.alerts import Alert
from usage.models.thresholds import ThresholdSet

pytestmark = pytest.mark.django_db

NOW = datetime(2026, 11, 30, 12, tzinfo=UTC)


@pytest.fixture(autouse=True)
def price_and_clock(monkeypatch):
    add_price(input="3", output="15")
    monkeypatch.setattr("django.utils.timezone.now", lambda: NOW)


def recent(id, tokens=1000, hours_ago=0, **fields):
    return call(id, tokens, 0, **{"calledAt": NOW - timedelta(hours=hours_ago), "skillId": "review", **fields})


def recommendations(api):
    return {row["id"]: row["recommendations"] for row in api.get("/api/calls").body["results"]}


def alerts():
    return list(Alert.objects.order_by("id").values_list("kind", "severity", "tenant__slug", "message"))


@pytest.mark.parametrize(
    ("summary", "expected"),
    [
        ({"hasSourceData": True}, "raw source_data. Send computed summaries"),
        ({"sections": [{"name": "calls", "hasTranscript": True}]}, "a full transcript in calls. Summarise it first"),
        ({"sections": [{"chars": 9, "hasRawJson": True}]}, "heavy JSON in section 1 (9 characters). Flatten it"),
        ({"sections": [{"role": "user", "chars": 50_001}]}, "Cut user from 50,001 characters to below 10,000."),
        ({"largestField": "deals", "largestFieldChars": 60_000}, "Cut deals from 60,000 characters"),
        ({"sections": [{"role": "user", "chars": 50_000}]}, "Send less context"),
        (None, "used 50,001 tokens, above the threshold of 50,000. Send a payloadSummary"),
    ],
)
def test_only_a_call_above_the_threshold_gets_recommendations(api, summary, expected):
    store(
        call("above", 50_000, 1, payloadSummary=summary),
        call("at", 50_000, 0, payloadSummary=summary),
        call("hit", 90_000, 0, payloadSummary=summary, status="cacheHit"),
        call("unknown", usage=None, payloadSummary=summary),
    )

    found = recommendations(api)
    [advice] = found.pop("above")
    assert expected in advice
    assert found == {"at": [], "hit": [], "unknown": []}


def test_recommendations_follow_the_tenants_threshold_and_are_not_content(api):
    ThresholdSet.objects.create(tenant=Tenant.objects.create(slug="globex"), call_tokens_warning=500)
    calls = [call("ours"), call("theirs", tenant="globex"), call("corrected", 60_000)]
    store(*calls)
    assert store(*calls).duplicates == 3

    store(call("corrected", 600))
    assert {id for id, advice in recommendations(api).items() if advice} == {"theirs"}


def test_a_new_large_call_is_logged_on_one_line_and_history_on_one_for_the_batch(caplog):
    old = [recent("old", 60_000, 25), recent("older", 70_000, 26)]
    calls = [recent("small"), recent("two\nlines", 50_001), recent("huge", 100_001), *old]
    store(*calls)
    store(*calls)

    assert [record.levelname for record in caplog.records] == ["WARNING", "ERROR", "WARNING"]
    large, huge, history = caplog.messages
    assert large.startswith(r"[TOKEN ALERT] Large call 'two\nlines' (tenant 'acme', skill 'review') used 50,001 tokens")
    assert "above the critical threshold of 100,000" in huge
    assert "in this batch: 2. The largest: call 'older'" in history


def test_critical_calls_alert_once_for_a_skill_and_day(admin_client):
    store(recent("at", 100_000))
    assert alerts() == []

    store(recent("a", 100_001), recent("b", 200_000))
    store(recent("c", 300_000))
    message = (
        "Call b of skill review in tenant acme used 200,000 tokens and cost $0.60. "
        "A call is critical above 100,000 tokens."
    )
    assert alerts() == [("criticalCall", "critical", "acme", message)]
    assert b"200,000" in admin_client.get(Alert.objects.get().link).content

    store(recent("skill", 100_001, skillId="b"), recent("day", 100_001, 13), recent("x", 100_001, tenant="globex"))
    assert len(alerts()) == 4


def test_a_run_alerts_when_its_calls_together_become_critical(admin_client):
    for number in range(3):
        store(recent(f"c{number}", 50_000, runId="loop"))
    store(recent("elsewhere", 50_000, runId="loop", skillId="other"))
    assert alerts() == []

    store(recent("c3", 10_000, runId="loop"))
    store(recent("c4", 10_000, runId="loop"))
    message = (
        "Run loop of skill review in tenant acme has used 160,000 tokens and cost $0.48 so far. "
        "A run is critical above 150,000 tokens."
    )
    assert alerts() == [("criticalRun", "critical", "acme", message)]
    assert b"170,000" in admin_client.get(Alert.objects.get().link).content


def test_alerts_follow_each_tenants_thresholds():
    ThresholdSet.objects.create(tenant=Tenant.objects.create(slug="globex"), call_tokens_critical=900)
    ThresholdSet.objects.create(tenant=Tenant.objects.create(slug="initech"), run_tokens_critical=900)
    store(*(recent("a", tenant=tenant) for tenant in ("acme", "globex", "initech")))

    assert [(kind, tenant) for kind, _, tenant, _ in alerts()] == [
        ("criticalCall", "globex"),
        ("criticalRun", "initech"),
    ]


def test_an_unpriced_model_alerts_once_a_month(admin_client):
    store(recent("no-usage", usage=None), recent("no-model", model=None), recent("hit", model="x", status="cacheHit"))
    assert alerts() == []

    store(recent("a", model="new"), recent("b", model="new", hours_ago=20))
    store(recent("c", model="new"))
    [(kind, severity, tenant, message)] = alerts()
    assert (kind, severity, tenant) == ("unpricedModel", "warning", "acme")
    assert "new (acme-ai), which has no price" in message
    assert admin_client.get(Alert.objects.get().link).status_code == 200

    store(recent("december", model="new", hours_ago=-12), recent("d", model="newer"))
    assert len(alerts()) == 3


def test_history_raises_no_alert():
    store(*(recent(f"c{number}", 200_000, 25, runId="loop", model="new") for number in range(2)))
    assert alerts() == []


def test_calls_are_stored_even_if_their_alert_cannot_be(caplog):
    with connection.cursor() as cursor:
        cursor.execute("ALTER TABLE usage_alert ADD CHECK (false)")

    assert store(recent("a", 200_000), recent("b")).accepted == 2
    assert Call.objects.count() == 2
    assert_ledger_agrees()
    assert "Could not raise the alerts" in caplog.text


@pytest.mark.parametrize("hours_ago", [25, 0])
def test_a_batch_of_ordinary_calls_reads_the_thresholds_once_and_no_run(hours_ago):
    with CaptureQueriesContext(connection) as queries:
        store(*(recent(f"c{number}", hours_ago=hours_ago, tenant=f"t{number % 5}") for number in range(50)))

    assert sum("usage_thresholdset" in query["sql"] or "FROM usage_run" in query["sql"] for query in queries) == 1


def test_a_large_calls_log_line_has_its_step_and_cost(caplog):
    add_price("logged", input="10", output="0")
    store(recent("a", 60_000, model="logged", stepName="extract"))
    assert "used 60,000 tokens in step 'extract' and cost $0.60" in caplog.messages[0]


def test_five_hundred_unpriced_models_raise_one_alert():
    store(*(recent(str(number), model=f"home-made-{number}") for number in range(500)))
    store(*(recent(f"b{number}", model=f"other-{number}") for number in range(500)))
    assert "499 more came with it" in Alert.objects.get().message


def test_an_unpriced_models_alert_ends_when_its_calls_are_repriced():
    store(recent("a", model="home-made"), recent("b", model="other"))
    add_price("home-made", input="1", output="1")
    run_to_end(jobs.start(REPRICE, CallScope.parse(None), "test", dry_run=False))
    assert "using other" in Alert.objects.get(acknowledged_at=None, ended_at=None).message
