"""Setting the time zone: its preview, its job, and what goes on beside it."""

import threading
import zoneinfo
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from importlib.resources import files
from itertools import count

import pytest
from django.core.management import CommandError
from django.db import connection
from django_q.signals import pre_execute

from backfill.rewrites.time_zone import SetTimeZone
from tests.backfill.helpers import command, output
from tests.helpers import assert_ledger_agrees, call, store
from tests.history.helpers import begin, daily_totals
from tests.history.test_pages import apply
from tests.installation import wait_for
from tests.zones.helpers import BERLIN, KIRITIMATI, LOS_ANGELES, costs_by, set_zone, spend_at
from usage import days
from usage.ledger.history import regroup
from usage.models import Calendar, Job

pytestmark = pytest.mark.usefixtures("priced")

NOVEMBER = "/api/workspaces/acme/statements/2026-11"


@pytest.fixture
def late_calls():
    """In Berlin the last three are on the next day."""
    for moment, dollars in (("11-27T12:00", 1), ("11-28T23:00", 2), ("11-29T23:30", 4), ("11-30T23:30", 8)):
        spend_at(f"2026-{moment}:00Z", dollars, runId=moment)


IN_UTC = {"2026-11-27": 1, "2026-11-28": 2, "2026-11-29": 4, "2026-11-30": 8}
IN_BERLIN = {"2026-11-27": 1, "2026-11-29": 2, "2026-11-30": 4, "2026-12-01": 8}


def test_a_dry_run_says_what_would_move_and_applying_it_leaves_a_job(api, late_calls):
    preview = command("set_time_zone", "europe/berlin")
    assert preview["message"] == "From UTC to Europe/Berlin, 3 calls ($14.00) would move to another day."
    assert (costs_by(api, "day"), Job.objects.count()) == (IN_UTC, 0)

    done = set_zone(BERLIN)
    assert done["message"] == "The time zone is now Europe/Berlin, and 3 calls ($14.00) moved to another day."
    job = api.get(f"/api/jobs/{done['jobId']}").body
    assert (job["kind"], job["status"]) == ("setTimeZone", "succeeded")
    assert (costs_by(api, "day"), api.get("/api/reports/spend").body["timeZone"]) == (IN_BERLIN, BERLIN)

    assert set_zone(BERLIN)["message"] == "The time zone is Europe/Berlin already."
    assert costs_by(api, "day") == IN_BERLIN


def test_going_back_to_utc_leaves_the_totals_as_they_were(late_calls):
    before = daily_totals()
    for zone in (KIRITIMATI, LOS_ANGELES, "UTC"):
        set_zone(zone)
    assert (daily_totals(), Calendar.objects.exists()) == (before, False)


def test_a_zone_can_be_set_before_there_is_any_call(api):
    set_zone(BERLIN)
    spend_at("2026-11-30T23:30:00Z", 8)
    assert costs_by(api, "day") == {"2026-12-01": 8}


@pytest.mark.parametrize("name", ["Berlin", "CET", "+01:00", "Europe/Berlin'; --", "../etc/passwd"])
def test_a_name_that_is_no_zone_is_refused(name):
    with pytest.raises(CommandError, match="is not a time zone"):
        output("set_time_zone", name, "--apply")
    assert not Job.objects.exists()


def test_a_zone_for_which_python_has_other_rules_than_postgresql_is_refused(tmp_path):
    (tmp_path / "Europe").mkdir()
    (tmp_path / BERLIN).write_bytes(files("tzdata").joinpath("zoneinfo/Europe/Lisbon").read_bytes())
    zoneinfo.reset_tzpath([str(tmp_path)])
    with pytest.raises(CommandError, match="has other rules for it than Python"):
        set_zone(BERLIN)


def test_a_change_that_was_cut_off_is_warned_of_and_freezes_nothing_until_it_is_run_again(api, late_calls, monkeypatch):
    monkeypatch.setattr(regroup, "STEP", 1)
    stopped = begin(SetTimeZone.of(BERLIN), batches=0)
    for _ in range(2):
        regroup.take_step()
        assert_ledger_agrees()
    spend_at("2026-11-26T23:30:00Z", 16)

    report = api.get("/api/reports/spend?groupBy=day&from=2026-11-01").body
    assert (report["totals"]["costUsd"], "has not finished" in report["warnings"][0]) == (31, True)
    assert "has not finished" in api.post(f"{NOVEMBER}/close").body["detail"]
    for refused in (("prune", "--before", "2026-11-29"), ("set_time_zone", LOS_ANGELES)):
        with pytest.raises(CommandError, match="change of time zone to Europe/Berlin has not finished"):
            output(*refused, "--apply")

    assert set_zone(BERLIN)["jobId"] == stopped.pk
    assert costs_by(api, "day") == IN_BERLIN | {"2026-11-27": 17}
    assert api.get("/api/reports/spend").body["warnings"] == []
    assert_ledger_agrees()


@pytest.mark.django_db(transaction=True)
def test_calls_that_arrive_during_the_change_are_each_counted_on_their_new_day(api, monkeypatch):
    monkeypatch.setattr(regroup, "STEP", 10)

    def late(number):
        """A dollar, for a tenant that may be new."""
        moment = f"2026-11-{number % 20 + 1:02}T23:{number % 60:02}:00Z"
        return call(f"c{number}", 10**6, 0, calledAt=moment, tenant=f"t{number // 7}", runId=f"r{number % 3}")

    store(*map(late, range(200)))
    numbers, sent, done = count(200), list(range(200)), threading.Event()

    def send():
        with closing(connection):
            while not done.is_set():
                store(late(number := next(numbers)))
                sent.append(number)

    with ThreadPoolExecutor() as pool:
        senders = [pool.submit(send) for _ in range(3)]
        try:
            wait_for(lambda: len(sent) > 203)
            before = len(sent)
            set_zone(BERLIN)
            meanwhile = len(sent) - before
        finally:
            done.set()
        for sender in senders:
            sender.result()
    assert meanwhile > 3
    expected = {f"2026-11-{day + 2:02}": sum(number % 20 == day for number in sent) for day in range(20)}
    assert costs_by(api, "day") == expected
    assert_ledger_agrees()


def test_the_preview_says_what_becomes_of_closed_statements_and_pruned_days(api, late_calls):
    assert len(command("set_time_zone", BERLIN)["warnings"]) == 1
    api.post(f"{NOVEMBER}/close")
    command("prune", "--before", "2026-11-29", "--apply")
    preview = command("set_time_zone", BERLIN)
    _, closed, pruned = preview["warnings"]
    assert "Closed statements stay as they are" in closed
    assert "The days before 2026-11-29 have been pruned, so they cannot be regrouped" in pruned
    assert (preview["calls"], preview["costUsd"]) == (2, 12)


def test_only_an_administrator_sets_the_zone_in_the_admin_and_then_pages_say_which(api, login, late_calls):
    administrator = login("Administrator")
    assert "Days and times are in UTC" in administrator.get("/admin/").text
    preview = administrator.get("/admin/time-zone/", {"zone": BERLIN})
    assert "3 calls ($14.00) would move" in preview.text
    assert "Setting the former zone again takes it back." in preview.text
    assert apply(login("Pricing editor"), preview, zone=BERLIN).status_code == 403
    assert "The time zone is now Europe/Berlin" in apply(administrator, preview, zone=BERLIN).text
    assert costs_by(api, "day") == IN_BERLIN

    calls = administrator.get("/admin/usage/call/").text
    assert "Days and times are in Europe/Berlin" in calls
    assert "2026-12-01 00:30" in calls


def test_a_page_a_request_and_a_task_each_learn_a_zone_that_another_process_set(api, admin_client):
    set_zone(BERLIN)
    for meet in (
        lambda: admin_client.get("/admin/"),
        lambda: admin_client.get("/api/reports/spend"),
        lambda: api.get("/api/tenants"),
        lambda: pre_execute.send(sender="django_q", func=None, task={}),
        lambda: output("report"),
    ):
        days.adopt(days.Days())
        meet()
        assert days.zone_name() == BERLIN


def test_the_trigger_that_counts_runs_has_the_one_definition_of_a_day(db):
    with connection.cursor() as cursor:
        cursor.execute("SELECT prosrc FROM pg_proc WHERE proname LIKE 'usage_count_runs_on_%'")
        assert [days.day_sql("started_at") in source for [source] in cursor.fetchall()] == [True] * 3


@pytest.mark.django_db(transaction=True)
def test_a_backup_brings_back_its_zone(api, late_calls, tmp_path):
    set_zone(BERLIN)
    command("backup", tmp_path / "backup")
    set_zone(KIRITIMATI)
    command("restore", tmp_path / "backup", "--replace")
    assert (costs_by(api, "day"), api.get("/api/reports/spend").body["timeZone"]) == (IN_BERLIN, BERLIN)
