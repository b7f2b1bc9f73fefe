from contextlib import closing

import pytest
from django.core.management import CommandError
from django.db import connections
from django.utils import timezone

from backfill.rewrites.removals import DeleteCalls
from tests.backfill.helpers import command, output
from tests.helpers import assert_ledger_agrees, call, store
from tests.history.helpers import CUT, EACH, OLD, RESPONSE, begin, call_ids, report, spend
from usage.budgets.overview import standings
from usage.hashing import fingerprint
from usage.models import Budget, Call, Job, Sighting, Tenant, Upload

pytestmark = pytest.mark.usefixtures("priced")


def an_import():
    return Job.objects.create(kind="import", status="succeeded")


def test_undo_removes_only_what_the_import_added():
    earlier, job = an_import(), an_import()
    store(call("live"))
    report("api", "earlier", job=earlier)
    for id in ("live", "earlier", "a", "b", "c"):
        report("api", id, job=job, skillId="relabelled")
    preview = command("undo_import", job.pk)
    assert (preview["dryRun"], preview["calls"], preview["costUsd"], len(call_ids())) == (True, 3, 3 * EACH, 5)
    done = command("undo_import", job.pk, "--apply")
    assert (done["calls"], done["rows"]) == (3, preview["rows"])
    assert (call_ids(), spend()) == (["earlier", "live"], {"acme": (2, 2 * EACH)})
    assert Job.objects.get(pk=done["jobId"]).status == "succeeded"
    assert command("undo_import", job.pk, "--apply")["calls"] == 0
    assert_ledger_agrees()


def test_a_file_that_was_imported_and_undone_can_be_imported_again(tmp_path):
    (tmp_path / "calls.csv").write_text(
        "calledAt,model,provider,inputTokens,outputTokens\n" + f"{OLD},m,acme-ai,1000,100\n" * 3
    )
    for _ in range(2):
        job_id = command("import_usage", tmp_path)["jobId"]
        assert spend() == {"default": (3, 3 * EACH)}
        assert command("undo_import", job_id, "--apply")["calls"] == 3
        assert spend() == {}


def test_an_import_that_was_killed_can_be_undone_but_one_that_goes_on_cannot():
    job = Job.objects.create(kind="import", status="running")
    report("api", "a", job=job)
    with closing(connections.create_connection("default")) as importer, importer.cursor() as cursor:
        cursor.execute("SELECT pg_advisory_lock(%s)", [fingerprint(f"import-{job.pk}")])
        with pytest.raises(CommandError, match="has not finished"):
            command("undo_import", job.pk)
        cursor.execute("SELECT pg_advisory_unlock_all()")
    assert command("undo_import", job.pk)["calls"] == 1
    Upload.objects.create(job_id=job.pk)
    with pytest.raises(CommandError, match="has not finished"):
        command("undo_import", job.pk)


def test_undo_leaves_a_call_that_another_source_reported_as_that_source_gave_it():
    job = an_import()
    report("claude-code", "logged", 2000, job=job, responseId=RESPONSE, userId="u")
    report("claude-code", "only-logged", job=job)
    report("otlp", "span", responseId=RESPONSE)
    done = command("undo_import", job.pk, "--apply")
    assert (done["calls"], done["sharedCalls"]) == (1, 1)
    assert list(Call.objects.values_list("source", "user_id", "cost_usd")) == [("otlp", "", EACH)]
    assert not Sighting.objects.exists()
    assert_ledger_agrees()


def test_deleting_keeps_to_its_tenant_source_and_days():
    days = {id: f"2026-11-0{day}T23:59:59Z" for id, day in {"before": 1, "first": 2, "last": 3, "after": 4}.items()}
    store(*(call(id, calledAt=time) for id, time in days.items()), call("first", tenant="globex"))
    report("cursor", "other-source")
    scope = ["--tenant", "acme", "--source", "api", "--from", "2026-11-02", "--to", "2026-11-03"]
    assert "Would remove 2 calls ($0.008)." in output("delete_calls", *scope)
    assert Job.objects.count() == 0
    command("delete_calls", *scope, "--apply")
    assert (call_ids(), call_ids("globex")) == (["after", "before", "other-source"], ["first"])
    assert_ledger_agrees()


def test_a_deletion_that_was_cut_off_leaves_budgets_right_and_is_resumed():
    store(*(call(f"c{number}", calledAt=timezone.now(), runId="r", caseId="k") for number in range(5)))
    Budget.objects.create(tenant=Tenant.objects.get(), hard_limit=1)
    backfill = begin(DeleteCalls.of("acme"))
    assert standings()[0].used == 3 * EACH
    done = command("delete_calls", "--tenant", "acme", "--apply")
    assert (done["jobId"], done["calls"], standings()[0].used, spend()) == (backfill.pk, 5, 0, {})
    assert_ledger_agrees()


def test_deleting_leaves_pruned_days_and_says_so():
    store(call("old", calledAt=OLD), call("new"))
    command("prune", "--before", CUT, "--apply")
    done = command("delete_calls", "--tenant", "acme", "--apply")
    assert "The days before 2026-11-01 have been pruned, and keep their totals." in done["warnings"]
    assert spend() == {"acme": (1, EACH)}


@pytest.mark.parametrize(
    ("arguments", "error"),
    [
        (["undo_import", 10**20], "There is no job"),
        (["delete_calls", "--tenant", "nobody"], "There is no tenant"),
        (["delete_calls", "--tenant", "acme", "--source", "fax"], "source: .* is not one of api"),
        (["delete_calls", "--tenant", "acme", "--source", ""], "--source: is empty"),
        (["delete_calls", "--tenant", "acme", "--from", "soon"], "from"),
        (["delete_calls", "--tenant", "acme", "--from", "2026-11-03", "--to", "2026-11-01"], "to: is before from"),
        (["merge_tenants", "acme", "acme"], "into: is the tenant itself"),
        (["merge_tenants", "acme", "a/b"], "into: .* cannot be part of a URL"),
        (["merge_tenants", "nobody", "acme"], "There is no tenant"),
        (["erase_user", " "], "user: is required"),
        (["erase_user", "u", "--tenant", ""], "--tenant: is empty"),
        (["prune", "--before", "2099-01-01"], "before: cannot be after today"),
        (["prune", "--before", "2026-12-01", "--archive", ""], "--archive: is empty"),
    ],
)
def test_bad_input_names_its_cause_and_changes_nothing(arguments, error):
    store(call("a"))
    with pytest.raises(CommandError, match=error):
        command(*arguments, "--apply")
    assert (call_ids(), Job.objects.count()) == (["a"], 0)


def test_only_an_import_can_be_undone_as_one():
    with pytest.raises(CommandError, match="is not an import"):
        command("undo_import", Job.objects.create(kind="sync").pk)
