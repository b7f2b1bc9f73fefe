from contextlib import contextmanager
from decimal import Decimal

import pytest
from django.apps import apps
from django.core.exceptions import ValidationError
from django.core.management import CommandError
from django.utils import timezone

from backfill import jobs
from backfill.rewrites import handover
from backfill.rewrites.merge import Merge
from backfill.worker import work
from tests.backfill.helpers import command, correct, costs, undo
from tests.budgets.helpers import add_budget, reserve
from tests.helpers import Api, add_price, assert_ledger_agrees, call, store
from tests.history.helpers import CUT, EACH, OLD, RESPONSE, begin, call_ids, daily_totals, report, span, spans, spend
from usage.budgets.tasks import check_budgets
from usage.ledger import batch
from usage.ledger.batch import Outcome
from usage.ledger.rollups import DAILY_RUNS, ROLLUPS
from usage.models import Alert, Budget, Call, Case, Job, Price, Run, Sighting, Tenant

pytestmark = pytest.mark.usefixtures("priced")

LATER = "2026-11-03T10:00:00Z"


def merge(old="old", new="acme"):
    preview = command("merge_tenants", old, new)
    done = command("merge_tenants", old, new, "--apply")
    for field in ("calls", "costUsd", "sharedCalls", "warnings"):
        assert done[field] == preview[field]
    assert_ledger_agrees()
    return done


def old(id, *counts, **fields):
    return call(id, *counts, tenant="old", **fields)


def test_calls_move_with_their_costs_and_one_that_both_hold_counts_once():
    store(call("both"), call("own", runId="r"), old("both"), old("a", runId="r"), old("b"))
    correct(input=Decimal(30))
    done = merge()
    assert (done["calls"], done["sharedCalls"]) == (3, 1)
    assert (call_ids(), spend()) == (["a", "b", "both", "own"], {"acme": (4, 4 * EACH)})
    assert Run.objects.get(run_id="r").calls == 2
    assert list(Tenant.objects.values_list("slug", flat=True)) == ["acme"]


def test_different_calls_with_one_id_both_stay_and_each_can_be_sent_again():
    records = [call("1"), old("1", 2000, calledAt=LATER)]
    store(*records)
    assert merge()["sharedCalls"] == 0
    assert store(*records).duplicates == 2
    assert store(old("1", 3000, calledAt=LATER)).updated == 1
    assert costs() == {"1": EACH, "old/1": Decimal("0.01")}
    store(call("1", 5000, tenant="third", calledAt=OLD))
    merge("acme", "third")
    assert store(call("1"), old("1", 3000, calledAt=LATER)).duplicates == 2
    assert len(call_ids("third")) == 3


def test_short_response_ids_are_told_apart_by_what_was_said():
    def response(tenant, tokens):
        usage = {"prompt_tokens": tokens, "completion_tokens": 100}
        return call(None, tenant=tenant, response={"id": "chatcmpl-417", "usage": usage})

    records = [response("acme", 1), response("acme", 2), response("old", 3), response("old", 1)]
    store(*records)
    assert merge()["sharedCalls"] == 1
    assert (store(*records).duplicates, len(call_ids())) == (4, 3)


def test_of_two_copies_the_one_with_usage_stays():
    store(call("a") | {"usage": None}, old("a"))
    merge()
    assert costs() == {"a": EACH}


def test_a_copy_can_bring_both_the_usage_and_a_second_source():
    store(call("a", responseId=RESPONSE) | {"usage": None}, old("a", responseId=RESPONSE))
    report("otlp", "span", tenant="old", responseId=RESPONSE)
    merge()
    assert (spend(), Sighting.objects.count()) == ({"acme": (1, EACH)}, 2)


def test_a_call_that_the_tenants_heard_of_from_different_sources_is_joined():
    other = f"{RESPONSE}2"
    store(call("sent", responseId=RESPONSE), call("twin", responseId=other), old("twin", responseId=other))
    report("otlp", "span", tenant="old", responseId=RESPONSE, userId="u")
    report("otlp", "second-span", tenant="old", responseId=other, userId="v")
    assert merge()["sharedCalls"] == 2
    assert dict(Call.objects.values_list("external_id", "user_id")) == {"sent": "u", "twin": "v"}
    assert Sighting.objects.filter(tenant__slug="acme").count() == Sighting.objects.count() == 4
    assert report("otlp", "span", tenant="old", responseId=RESPONSE, userId="u") == Outcome.DUPLICATE


def test_later_calls_and_reservations_go_to_the_new_tenant_at_its_prices():
    key = Api("ingest,read", "old")
    add_price(tenant="acme", input="30", output="10")
    Budget.objects.create(tenant=Tenant.objects.get(slug="acme"), hard_limit=Decimal("0.05"))
    merge()
    assert key.post("/api/calls", [old("a", calledAt=timezone.now()), call("b", tenant="other")]).body["accepted"] == 1
    assert report("langfuse", "generation", tenant="old") == Outcome.NEW
    assert spend() == {"acme": (2, Decimal("0.062"))}
    estimate = {"tenant": "old", "provider": "acme-ai", "model": "m", "inputTokens": 1000, "maxOutputTokens": 0}
    assert [each.post("/api/reservations", estimate).status_code for each in (key, Api())] == [402, 402]
    assert Api().post("/api/budgets", {"tenant": "old", "hardLimit": 9}).body["tenant"] == "acme"
    assert Api("read", "old").key.tenant.slug == "acme"
    with pytest.raises(ValidationError, match="merged into acme"):
        Tenant(slug="old").full_clean()
    assert Tenant.objects.count() == 1


def test_a_call_that_is_sent_again_during_the_merge_never_counts_twice():
    records = [
        old(f"c{day}", calledAt=f"2026-11-0{day}T10:00:00Z", responseId=f"{RESPONSE}{day}") for day in range(1, 7)
    ]
    store(call("own"), *records)
    begin(Merge.of("old", "acme"))
    assert call_ids() == ["c5", "c6", "own"]
    assert store(records[0], records[5], old("new")).duplicates == 2
    assert report("otlp", "span", tenant="old", responseId=f"{RESPONSE}2") == Outcome.UPDATED
    assert spend() == {"acme": (6, 6 * EACH), "old": (2, 2 * EACH)}
    command("merge_tenants", "old", "acme", "--apply")
    assert spend() == {"acme": (8, 8 * EACH)}
    assert_ledger_agrees()


def test_budgets_count_the_spend_of_both_and_alert_once_throughout(api):
    now = timezone.now()
    store(call("own", calledAt=now, userId="u"), *(old(f"c{number}", calledAt=now, userId="u") for number in range(5)))
    whole = add_budget(api, tenant="old", period="month", hardLimit="0.02")
    for_each = add_budget(api, period="month", hardLimit=1, userId="*")
    add_budget(api, tenant=None, period="month", softLimit="0.005")
    check_budgets()
    backfill = begin(Merge.of("old", "acme"), batches=0)
    while not backfill.finished:
        assert (api.get(whole).body["used"], api.get(for_each).body["nearest"][0]["used"]) == (6 * EACH, 6 * EACH)
        assert reserve(api, "0.001").status_code == 402
        check_budgets()
        work(backfill)
    assert list(Alert.objects.values_list("kind", "tenant__slug")) == [("budgetHard", "acme")]


def test_the_list_of_calls_says_what_became_of_a_tenant(api):
    store(call("own"), old("a"))
    merge()
    assert api.get("/api/calls", tenant="old").body["detail"] == "The tenant 'old' is now 'acme'."


def test_a_late_span_relabels_a_call_that_has_yet_to_move(api):
    usage = {"gen_ai.operation.name": "chat", "gen_ai.request.model": "m", "gen_ai.usage.input_tokens": 9}
    store(call("own"))
    api.post("/v1/traces", spans(span("1", "2", **{"costtracker.tenant": "old"}, **usage)))
    begin(Merge.of("old", "acme"), batches=0)
    api.post("/v1/traces", spans(span("2", **{"costtracker.skill": "late"})))
    assert list(Call.objects.filter(source="otlp").values_list("tenant__slug", "skill_id")) == [("acme", "late")]


def test_undoing_an_import_leaves_a_call_that_the_merged_tenant_had_without_it():
    job = Job.objects.create(kind="import", status="succeeded")
    store(old("both"))
    for id in ("both", "imported"):
        report("api", id, job=job)
    merge()
    command("undo_import", job.pk, "--apply")
    assert call_ids() == ["both"]


def test_a_writer_that_looked_its_tenant_up_before_the_merge_follows_it(monkeypatch):
    store(call("a"), old("b"))
    locked = batch.locked

    @contextmanager
    def locked_after_a_merge(tenant_ids):
        monkeypatch.setattr(batch, "locked", locked)
        merge()
        with locked(tenant_ids) as table:
            yield table

    monkeypatch.setattr(batch, "locked", locked_after_a_merge)
    store(old("late"))
    assert call_ids() == ["a", "b", "late"]


def test_the_preview_says_what_becomes_of_keys_budgets_and_prices():
    reader, writer, other_reader = Api("read", "old"), Api("ingest", "old"), Api("admin", "acme")
    source, target = Tenant.objects.get(slug="old"), Tenant.objects.get(slug="acme")
    for tenant, period, limit in [(source, "day", 1), (source, "month", 2), (target, "month", 3)]:
        Budget.objects.create(tenant=tenant, period=period, hard_limit=limit)
    for tenant, model, rate in [("old", "m", "1"), ("old", "n", "2"), ("acme", "m", "5")]:
        add_price(model, tenant=tenant, input=rate)
    said = "\n".join(merge()["warnings"])
    assert f"keys of old will also be able to read all that acme has: test ({reader.key.prefix}…)." in said
    assert f"keys of acme will also be able to read all that old has: test ({other_reader.key.prefix}…)." in said
    assert writer.key.prefix not in said
    assert "budgets will move, and apply to all of acme: old's daily USD budget." in said
    assert "prices will be dropped, since acme has its own: m for old." in said
    assert sorted(target.budgets.values_list("period", "hard_limit")) == [("day", 1), ("month", 3)]
    assert sorted(Price.objects.filter(tenant=target).values_list("model__name", "input")) == [("m", 5), ("n", 2)]


def test_pruned_days_move_too_and_add_up_as_if_there_had_been_one_tenant():
    labels = {"runId": "r", "caseId": "k", "userId": "u", "tags": {"team": "a"}}
    for tenant in ("acme", "old", "control"):
        for name in ["acme", "old"] if tenant == "control" else [tenant]:
            store(
                call(f"{name}-1", tenant=tenant, calledAt=OLD), call(f"{name}-2", tenant=tenant, calledAt=OLD, **labels)
            )
            store(call(f"{name}-3", tenant=tenant, **labels))
    command("prune", "--before", CUT, "--apply")
    merge()
    for rows in daily_totals().values():
        assert [row[1:] for row in rows if row[0] == "acme"] == [row[1:] for row in rows if row[0] != "acme"]
    assert [case.calls for case in Case.objects.all()] == [run.calls for run in Run.objects.all()] == [4, 4]


def test_a_merge_charges_nothing_twice_and_changes_no_closed_statement(api):
    store(call("a", 10**6, 0, calledAt=OLD), old("b", 10**6, 0, calledAt=OLD), old("c", 10**6, 0))
    closed = api.post("/api/workspaces/acme/statements/2026-10/close").body
    api.post("/api/workspaces/old/statements/2026-10/close")
    assert "closed statements of old go to acme" in " ".join(merge()["warnings"])
    assert api.get("/api/workspaces/acme/statements/2026-10").body["totalUsd"] == closed["totalUsd"] == 3
    assert api.get("/api/workspaces/acme/statements/2026-11").body["totalUsd"] == 3


def test_a_repricing_from_before_the_merge_can_still_be_undone():
    store(call("a"), old("b"))
    correct(input=Decimal(30))
    repricing = command("reprice", "--apply")
    merge()
    undo(repricing["jobId"])
    assert spend() == {"acme": (2, 2 * EACH)}


def test_a_new_name_renames_and_can_be_taken_back():
    key = Api("ingest", "old")
    add_price(tenant="old", input="30", output="10")
    store(old("a"))
    assert merge("old", "new")["message"] == "Renamed old to new, with 1 call ($0.031)."
    assert key.post("/api/calls", [old("a"), old("b")]).body["duplicates"] == 1
    assert spend() == {"new": (2, Decimal("0.062"))}
    assert merge("old", "new")["message"] == "old has been merged into new already."
    merge("new", "old")
    store(call("c", tenant="new"))
    assert call_ids("old") == ["a", "b", "c"]


def test_a_merge_that_was_stopped_must_be_finished_before_another_builds_on_it():
    store(call("a"), call("b", tenant="third"), old("c"), old("d"), old("e"))
    backfill = begin(Merge.of("old", "acme"))
    with pytest.raises(CommandError, match=f"Job {backfill.pk} has not finished"):
        command("prune", "--before", CUT, "--apply")
    jobs.finish(backfill, "Stopped.")
    refused = {("acme", "third"): "has not finished", ("old", "third"): "merged into", ("third", "old"): "merged into"}
    for pair, error in refused.items():
        with pytest.raises(CommandError, match=error):
            command("merge_tenants", *pair, "--apply")
    assert merge()["calls"] == 1


def test_the_merge_knows_every_table_that_points_to_a_tenant():
    """A new one needs a rule in `backfill.rewrites.handover`, or its rows would be lost with the old tenant."""
    pointing = set()
    for model in apps.get_models():
        if any(field.related_model is Tenant for field in model._meta.fields):
            pointing.add(model._meta.db_table)
    with_rules = [*(setting.model for setting in handover.SETTINGS), *handover.MOVED_AT_ONCE, *handover.records()]
    known = {model._meta.db_table for model in with_rules} | {rollup.table for rollup in (*ROLLUPS, DAILY_RUNS)}
    moved_by_name = {
        "call",
        "sighting",
        "alert",
        "closedstatement",
        "formerslug",
        "formercallid",
        "prunedreport",
        "reservation",
        "heldtotal",
        "ask",
        "refusedrequest",
        "deployment",
    }
    assert pointing - known == {f"usage_{name}" for name in moved_by_name}
