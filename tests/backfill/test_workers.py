import json
import subprocess
import threading
from contextlib import ExitStack
from decimal import Decimal

import pytest
from django.db import OperationalError
from django_q.models import OrmQ

from backfill import changes, jobs, planning, tasks, worker
from backfill.models import Backfill, Change
from backfill.operations import REPRICE
from backfill.scope import CallScope
from backfill.worker import work
from tests.backfill.helpers import changed, command, correct, costs, ledger, run_queued_tasks
from tests.helpers import assert_ledger_agrees, call, exact, store
from tests.installation import wait_for
from usage.jobs import runner
from usage.ledger.history.reprice import amended
from usage.models import Call, Job


@pytest.fixture
def begun(mistyped, monkeypatch):
    """A repricing that has done the first of its three batches."""
    monkeypatch.setattr(planning, "BATCH_SIZE", 1)
    backfill = jobs.start(REPRICE, CallScope(), "test")
    assert work(backfill)
    assert changed() == "a"
    return backfill


def test_the_schedule_resumes_a_job_that_nobody_is_working_on_without_piling_up_tasks(begun):
    tasks.resume_jobs()
    tasks.resume_jobs()
    assert OrmQ.objects.count() == tasks.SHARES
    run_queued_tasks()
    assert changed() == "abc"
    tasks.resume_jobs()
    assert not OrmQ.objects.exists()


def test_a_command_has_the_outcome_of_a_job_that_another_worker_ends_while_it_waits(mistyped, monkeypatch):
    backfill = jobs.start(REPRICE, CallScope(), "test")
    Job.objects.update(status="queued")
    backfill.job.refresh_from_db()

    def the_other_ends_it(seconds):
        monkeypatch.undo()
        worker.run_to_end(Backfill.objects.get())

    monkeypatch.setattr(worker, "_do_free_batch", lambda backfill: False)
    monkeypatch.setattr(runner.time, "sleep", the_other_ends_it)
    assert worker.run_to_end(backfill).updated_calls == 3


def test_a_task_hands_on_the_rest_when_its_turn_is_over(begun, monkeypatch):
    monkeypatch.setattr(tasks, "TURN_SECONDS", 0)
    tasks.take_turn(begun.pk)
    assert changed() == "ab"
    run_queued_tasks()
    assert (changed(), Job.objects.get().status) == ("abc", "succeeded")


def test_the_same_command_again_resumes_the_job_and_takes_in_newer_calls(begun):
    store(call("d"))
    outcome = command("reprice", "--apply")
    assert (outcome["jobId"], outcome["examinedCalls"], outcome["updatedCalls"]) == (begun.pk, 4, 3)


def test_after_prices_have_changed_the_command_starts_afresh(begun):
    correct(input=Decimal(5))
    assert command("reprice", "--apply")["jobId"] != begun.pk
    assert set(costs().values()) == {Decimal("0.006")}


@pytest.mark.parametrize(("error", "status"), [(OperationalError, "running"), (ValueError, "failed")])
def test_a_batch_that_fails_leaves_nothing_behind_and_a_lost_database_does_not_end_the_job(
    begun, monkeypatch, error, status
):
    def fail(batch, revisions):
        raise error("no")

    before = ledger()
    monkeypatch.setattr(changes, "record", fail)
    with pytest.raises(error):
        work(begun)
    assert (ledger(), Job.objects.get().status) == (before, status)


def test_a_batch_under_way_when_the_job_is_stopped_is_rolled_back(begun, monkeypatch):
    record = changes.record

    def record_after_a_stop(batch, revisions):
        Job.objects.update(status="failed")
        record(batch, revisions)

    monkeypatch.setattr(changes, "record", record_after_a_stop)
    assert not work(begun)
    assert (changed(), Change.objects.count()) == ("a", 1)


def test_a_call_that_is_sent_again_in_the_middle_of_a_batch_is_not_overwritten(mistyped):
    stored, reprice = Call.objects.get(external_id="a"), REPRICE.at_current_prices()

    def revise(entry):
        if entry.input_tokens == 1000:
            store(call("a", 2000, runId="r1"))
        return reprice(entry)

    with amended(stored.tenant_id, [stored.id], revise) as revisions:
        assert not revisions[0].changed
    assert costs()["a"] == Decimal("0.007")
    assert_ledger_agrees()


@pytest.mark.django_db(transaction=True)
def test_the_command_takes_two_batches_of_a_large_job_at_once(mistyped, monkeypatch):
    monkeypatch.setattr(planning, "LARGE", 2)
    both_under_way, record = threading.Barrier(2, timeout=90), changes.record

    def record_together(batch, revisions):
        both_under_way.wait()
        record(batch, revisions)

    monkeypatch.setattr(changes, "record", record_together)
    assert command("reprice", "--apply")["updatedCalls"] == 3
    assert_ledger_agrees()


def test_a_job_killed_in_mid_batch_is_finished_by_several_workers_and_counts_each_call_once(installation, tmp_path):
    """Six tenants make six batches. Row locks held from here stop each process exactly where the test wants it."""
    (tmp_path / "calls.json").write_text(
        json.dumps(
            [call(f"c{n}", tenant=f"t{n % 6}", runId="r", provider="openai", model="gpt-4o-mini") for n in range(60)]
        )
    )
    installation.run("import_usage", tmp_path / "calls.json")
    with ExitStack() as stack:
        watch, tenants, batch = (stack.enter_context(installation.connect()) for _ in range(3))
        watch.execute("TRUNCATE usage_job RESTART IDENTITY CASCADE")

        def one(query):
            return watch.execute(query).fetchone()[0]

        def waiting_for(holder):
            return one(
                f"SELECT count(*) FROM pg_stat_activity WHERE {holder.info.backend_pid} = ANY(pg_blocking_pids(pid))"
            )

        def started(*arguments, **options):
            process = installation.start(*arguments, **options)
            stack.callback(process.communicate)
            stack.callback(process.terminate)
            return process

        watch.execute("DELETE FROM django_q_schedule WHERE func NOT LIKE 'backfill%'")
        watch.execute("UPDATE usage_price SET input = 3, output = 10")
        tenants.execute("BEGIN; SELECT FROM usage_tenant FOR NO KEY UPDATE")
        doomed = started("reprice", "--apply")
        wait_for(lambda: waiting_for(tenants))
        # It gets as far as the last statement of its second batch, with the calls and totals already written.
        batch.execute("BEGIN; SELECT FROM backfill_batch WHERE id = 2 FOR UPDATE")
        tenants.execute("COMMIT")
        wait_for(lambda: waiting_for(batch))
        doomed.kill()
        doomed.wait()
        batch.execute("COMMIT")
        tenants.execute("BEGIN; SELECT FROM usage_tenant FOR NO KEY UPDATE")
        assert one("SELECT count(*) FROM usage_call WHERE cost_usd = 0.004") == one("SELECT done FROM usage_job") == 10

        started("shell", "-v", 0, "-c", "from backfill.tasks import resume_jobs; resume_jobs()")
        started("qcluster")
        again = started("reprice", "--apply", "--json", stdout=subprocess.PIPE, stderr=subprocess.PIPE)
        stack.callback(tenants.close)
        # The cluster's two workers and the command each hold a batch of their own.
        wait_for(lambda: waiting_for(tenants) == 3)
        tenants.execute("COMMIT")
        again.wait(90)

        outcome = exact(again.stdout.read())
        assert "Resuming job 1 after 10 calls." in again.stderr.read()
        assert (outcome["updatedCalls"], outcome["updatedExecutions"]) == (60, 6)
        assert (outcome["oldCostUsd"], outcome["newCostUsd"]) == (Decimal("0.0126"), Decimal("0.24"))
        assert one("SELECT count(*) FROM backfill_change") == one("SELECT done FROM usage_job") == 60
        for table in ("call", "run", "dailyspend"):
            assert one(f"SELECT sum(cost_usd) FROM usage_{table}") == Decimal("0.24")
