from datetime import timedelta

import pytest
from django.contrib.sessions.models import Session
from django.utils import timezone
from django_q.models import Task

from backfill.housekeeping import remove_old_records
from backfill.models import Change
from tests.backfill.helpers import command, correct, undo
from tests.helpers import call, store
from tests.history.helpers import EACH, spend
from usage.models import Alert, Delivery, Job

pytestmark = pytest.mark.usefixtures("priced")


def ago(days):
    return timezone.now() - timedelta(days=days)


def test_each_kind_of_record_is_kept_for_its_time_and_calls_for_good():
    store(call("a", calledAt=ago(1000)))
    for days in (179, 181):
        Delivery.objects.create(alert=Alert.objects.create(severity="warning", cause=days, created_at=ago(days)))
        Job.objects.create(kind="import", status="succeeded", finished_at=ago(days), done=days)
        Job.objects.create(kind="import", status="running", created_at=ago(days), done=days)
    for days in (29, 31):
        Job.objects.create(kind="syncLangfuse", status="failed", finished_at=ago(days), done=days)
        Task.objects.create(id=days, started=ago(days), stopped=ago(days), success=False)
    for days in (-1, 1):
        Session.objects.create(session_key=days, expire_date=ago(days))
    remove_old_records()
    assert sorted(Job.objects.values_list("done", flat=True)) == [29, 179, 179]
    assert (Alert.objects.get().cause, Delivery.objects.count()) == ("179", 1)
    assert (Task.objects.get().id, Session.objects.get().session_key) == ("29", "-1")
    assert spend() == {"acme": (1, EACH)}


def test_a_backfills_record_goes_with_its_job_but_not_before_the_job_that_undid_it():
    store(call("a"))
    correct(input=4)
    job_id = command("reprice", "--apply")["jobId"]
    undo(job_id)
    Job.objects.filter(pk=job_id).update(finished_at=ago(181))
    remove_old_records()
    assert (Job.objects.count(), Change.objects.count()) == (2, 2)
    Job.objects.update(finished_at=ago(181))
    command("prune", "--before", "2020-01-01", "--apply")
    assert (Job.objects.get().kind, Change.objects.count()) == ("prune", 0)
