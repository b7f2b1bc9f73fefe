"""Each scheduled task runs twice a day on three days in a row, across a month's end, with new work each day."""

from contextlib import closing
from datetime import UTC, datetime, timedelta

import pytest
import time_machine
from django.core.files.base import ContentFile
from django.utils import timezone
from django.utils.module_loading import import_string
from django_q.models import OrmQ

from backfill import jobs
from backfill.operations import REPRICE
from backfill.scope import CallScope
from tests.alerts.conftest import inbox as inbox
from tests.backfill.helpers import correct, costs
from tests.billing.providers import KEY, Provider
from tests.budgets.helpers import add_budget
from tests.helpers import add_price, assert_ledger_agrees, call, store
from tests.history.helpers import spend
from tests.langfuse.standin import StandIn, ago
from tests.langfuse.syncing import add_project, work_off_queue
from tests.otlp import building
from tests.prices.test_updating import INSTALLED, model, published
from tests.prices.test_updating import publisher as publisher
from tests.prices.test_updating import server as server
from usage.alerts.raising import raise_alert
from usage.models import Alert, Budget, Call, Channel, IntakeProblem, Job, Price, RecentSpan, Upload
from usage.period import today
from usage.schedules import SCHEDULES
from usage.sources.files import uploads
from usage.sources.files.formats.base import ImportOptions

FIRST_DAY = datetime(2026, 11, 29, 12, tzinfo=UTC)
TESTED = set()


def scheduled(name):
    TESTED.add(name)
    return pytest.mark.parametrize("task", [name])


@pytest.fixture
def clock(db):
    with time_machine.travel(FIRST_DAY) as traveller:
        yield traveller


@pytest.fixture
def days(clock):
    """Gives 1, 2 and 3, each on its day."""

    def each_day():
        for number in (1, 2, 3):
            clock.move_to(FIRST_DAY + timedelta(days=number - 1))
            yield number
        assert_ledger_agrees()

    return each_day()


@pytest.fixture(autouse=True)
def price(db):
    """A thousand tokens in cost $1."""
    add_price(input="1000", output="0", cacheWrite="1250")


def run(task):
    for _ in range(2):
        import_string(SCHEDULES[task][0])()
        work_off_queue()


def spent(id, dollars=1, days_ago=0, **fields):
    return call(str(id), dollars * 1000, 0, calledAt=timezone.now() - timedelta(days=days_ago), **fields)


@scheduled("Sync Langfuse")
def test_each_days_generations_are_synced_once(task, days):
    with StandIn(4) as langfuse:
        add_project(langfuse)
        for day in days:
            langfuse.add(f"g{day}", ago(hours=1))
            run(task)
            assert Call.objects.count() == day


@scheduled("Sync bills")
def test_each_days_bill_is_stored_once(task, days, api):
    with closing(Provider("anthropic")) as provider:
        account = {"provider": "anthropic", "name": "main", "adminKey": KEY, "baseUrl": provider.url}
        api.post("/api/billing-accounts", account)
        for day in days:
            provider.costs[today() - timedelta(days=1)] = [("claude-sonnet-4-5", "10")]
            run(task)
            assert api.get("/api/reports/reconciliation", period="30d").body["totals"]["billedUsd"] == 10 * day


@scheduled("Update prices")
def test_each_days_catalogue_is_loaded(task, days, server, settings):
    settings.UPDATE_PRICES = True
    for day in days:
        server.body = published(model("a", {"input_mtok": 10 + day}), INSTALLED[0]["models"][1])
        run(task)
        assert Price.objects.get(model__name="a").input == 10 + day


@scheduled("Deliver alerts")
def test_each_days_alert_is_delivered_once(task, days, inbox):
    Channel.objects.create(name="hook", url=f"json://{inbox.host}/hook")
    for day in days:
        raise_alert("budgetSoft", "warning", None, f"Day {day}", cause=str(day))
        run(task)
        assert len(inbox.received) == day


@scheduled("Send summaries")
def test_each_days_summary_is_sent_once(task, days, inbox):
    Channel.objects.create(name="hook", url=f"json://{inbox.host}/hook", summary="day")
    for day in days:
        store(spent(day, day, days_ago=1))
        run(task)
        run("Deliver alerts")
        assert len(inbox.received) == day
        assert f"${day}.00" in inbox.received[-1][1]["message"]


@scheduled("Look for spikes")
def test_each_days_spike_alerts_once(task, days):
    for day in days:
        tenant = f"tenant-{day}"
        store(*(spent(age, 10, age, tenant=tenant) for age in range(1, 29)), spent("spike", 100, tenant=tenant))
        run(task)
        assert Alert.objects.filter(kind__endswith="Spike").count() == day


@scheduled("Look for cache losses")
def test_each_days_cache_loss_alerts_once(task, days):
    for day in days:
        store(spent(day) | {"usage": {"inputTokens": 10_000, "cacheWriteTokens": 10_000}})
        run(task)
        assert Alert.objects.filter(kind="cacheLoss").count() == day


@scheduled("Check budgets")
def test_a_daily_budget_alerts_once_each_day(task, days, api):
    add_budget(api, softLimit=5)
    for day in days:
        Budget.objects.update(soft_limit=5)
        store(spent(day, 2))
        Budget.objects.update(soft_limit=1)
        run(task)
        assert Alert.objects.filter(kind="budgetSoft").count() == day


@scheduled("Forget old spans")
def test_only_the_last_days_spans_are_kept(task, days, api, clock):
    for day in days:
        building.send(api, building.chat(day, trace=day))
        clock.shift(timedelta(minutes=day))
        run(task)
        assert (RecentSpan.objects.count(), Call.objects.count()) == (1, day)


@scheduled("Forget old intake problems")
def test_a_problem_goes_after_seven_days(task, days, api, clock):
    for age in (6, 5, 4):
        clock.move_to(FIRST_DAY - timedelta(days=age))
        api.post("/api/calls", [call("bad", -1)])
    for day in days:
        run(task)
        assert IntakeProblem.objects.count() == 4 - day


@scheduled("Look after imports")
def test_each_day_a_lost_import_is_taken_up_and_a_forgotten_upload_removed(task, days, clock):
    for day in days:
        table = f"calledAt,provider,model,inputTokens,outputTokens\n{today()},acme-ai,m,1000,0\n".encode()
        uploads.save_upload(ContentFile(table), "forgotten.csv", "admin")
        uploads.request_import(uploads.save_upload(ContentFile(table), "calls.csv", "admin"), ImportOptions())
        OrmQ.objects.all().delete()
        clock.shift(timedelta(hours=2))
        run(task)
        assert (Upload.objects.count(), Call.objects.count()) == (0, day)


@scheduled("Resume backfills")
def test_each_days_abandoned_repricing_is_finished(task, days):
    store(spent("a"))
    for day in days:
        correct(input=1000 * (day + 1))
        jobs.start(REPRICE, CallScope(), "test")
        run(task)
        assert costs() == {"a": day + 1}


@scheduled("Prune old calls")
def test_each_day_prunes_one_more(task, days, settings, tmp_path):
    settings.KEEP_CALLS_DAYS, settings.ARCHIVE_DIR = 10, str(tmp_path)
    store(*(spent(age, 1, age) for age in (11, 10, 9, 8)))
    for day in days:
        run(task)
        assert (Call.objects.count(), spend()) == (4 - day, {"acme": (4, 4)})
    assert list(Job.objects.values_list("status", flat=True)) == ["succeeded"] * 3


@scheduled("Remove old records")
def test_each_day_removes_the_jobs_that_have_grown_old(task, days):
    for age in (180, 179, 178, 177):
        Job.objects.create(kind="import", status="succeeded", finished_at=FIRST_DAY - timedelta(days=age, hours=1))
    for day in days:
        run(task)
        assert Job.objects.count() == 4 - day


def test_every_scheduled_task_has_such_a_test():
    assert set(SCHEDULES) == TESTED
