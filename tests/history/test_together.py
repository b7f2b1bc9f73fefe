"""Operations that are repeated, or that meet one another."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from decimal import Decimal
from functools import partial

import pytest
from django.core.management import CommandError
from django.db import connection, transaction

from backfill import jobs
from backfill.housekeeping import remove_old_records
from backfill.rewrites.merge import Merge
from tests.backfill.helpers import command, correct, undo
from tests.billing.spending import adjustments, close
from tests.budgets.helpers import add_budget, reserve
from tests.helpers import Api, assert_ledger_agrees, call, store
from tests.history.helpers import CUT, EACH, OLD, RESPONSE, report, spend
from tests.installation import wait_for
from tests.otlp import building
from usage.budgets.in_force import allowances_for
from usage.models import Call, PrunedReport

pytestmark = pytest.mark.usefixtures("priced")


def test_each_pruning_moves_the_horizon_on():
    store(call("september", calledAt="2026-09-05T10:00:00Z"), call("october", calledAt=OLD), call("november"))
    assert [command("prune", "--before", day, "--apply")["calls"] for day in ("2026-10-01", CUT, CUT)] == [1, 1, 0]
    assert spend() == {"acme": (3, 3 * EACH)}


@pytest.mark.parametrize("model", ["m", "m-2026-01-01"])
@pytest.mark.parametrize("seconds", ["00", "04"])
def test_a_second_sources_report_keeps_the_cost_though_its_time_differs(seconds, model):
    store(call("a", calledAt="2026-10-05T10:00:02Z", responseId=RESPONSE))
    close("2026-10")
    correct(input=27, output=90)
    report("litellm", "b", calledAt=f"2026-10-05T10:00:{seconds}Z", responseId=RESPONSE, model=model)
    assert (spend(), adjustments("2026-11")) == ({"acme": (1, EACH)}, [])


def test_a_call_that_a_second_source_dates_before_a_price_began_pays_the_earlier_price(api):
    price = {"provider": "acme-ai", "model": "m", "input": 30, "output": 100, "effectiveFrom": CUT}
    api.post("/api/prices", price)
    store(call("a", calledAt="2026-11-01T00:00:01Z", responseId=RESPONSE))
    report("litellm", "b", calledAt="2026-10-31T23:59:59Z", responseId=RESPONSE)
    assert spend() == {"acme": (1, EACH)}


@pytest.mark.parametrize("known_before", [True, False])
def test_a_pruned_call_that_another_source_dates_after_midnight_counts_once(known_before):
    later = call("a", calledAt="2026-11-01T00:00:01Z", responseId=RESPONSE)
    report("litellm", "b", calledAt="2026-10-31T23:59:59Z", responseId=RESPONSE)
    if known_before:
        store(later)
    command("prune", "--before", CUT, "--apply")
    assert (store(later).duplicates, spend()) == (1, {"acme": (1, EACH)})

    command("prune", "--before", "2026-11-03", "--apply")
    remove_old_records()
    assert not PrunedReport.objects.exists()


def test_a_tenant_cannot_take_the_name_that_closed_statements_are_read_under(api):
    store(call("a", calledAt=OLD, tenant="Acme"), call("b", 2000, calledAt=OLD))
    for slug in ("Acme", "acme"):
        close("2026-10", slug)
    command("merge_tenants", "Acme", "acme", "--apply")
    with pytest.raises(CommandError, match="closed statements of a former tenant"):
        command("merge_tenants", "acme", "Acme", "--apply")
    costs = [api.get(f"/api/workspaces/{slug}/statements/2026-10").body["costUsd"] for slug in ("Acme", "acme")]
    assert costs == [EACH, Decimal("0.007")]


def test_a_span_that_comes_again_after_an_erasure_changes_nothing_so_a_repricing_is_still_undone(api):
    span = building.chat(1, more={"user.id": "alice@example.org"})
    building.send(api, span)
    correct(input=4)
    job_id = command("reprice", "--apply")["jobId"]
    command("erase_user", "alice@example.org", "--apply")
    building.send(api, span)
    undo(job_id)
    assert list(Call.objects.values_list("user_id", "cost_usd")) == [("", EACH)]


def litellm_log(number):
    usage = {"custom_llm_provider": "acme-ai", "model": "m", "prompt_tokens": 1000, "completion_tokens": 100}
    return {"id": RESPONSE, "litellm_call_id": f"call-{number}", "startTime": 1793613600 + number, **usage}


@pytest.mark.parametrize("batches", [[[0, 1, 2]], [[2], [0], [1]]])
def test_litellms_calls_with_one_response_id_are_told_apart_by_its_own_ids(api, batches):
    for batch in (*batches, [1, 0, 2]):
        api.post("/api/ingest/litellm", list(map(litellm_log, batch)))
    assert spend() == {"default": (3, 3 * EACH)}
    assert_ledger_agrees()


def test_names_that_are_too_long_only_once_two_sources_are_joined_hold_up_no_batch():
    def name(start):
        return "".join(chr(0x20000 + (start + number * 7919) % 40000) for number in range(200))

    report("otlp", "span", responseId=RESPONSE, skillId=name(1), phase=name(2), model="", provider="")
    store(call("a", 2000, responseId=RESPONSE, provider=name(3), model=name(4)), call("b"))
    assert Call.objects.count() == 2
    assert_ledger_agrees()


def while_merging(old, new, *workers):
    """Each worker runs again and again in its own thread, from before the merge until after it."""
    running, merged = threading.Barrier(len(workers) + 1), threading.Event()

    def keep_on(worker):
        with closing(connection):
            results = []
            running.wait()
            while not merged.is_set():
                results.append(worker(len(results)))
            return [*results, worker(len(results))]

    with ThreadPoolExecutor(len(workers)) as pool:
        futures = [pool.submit(keep_on, worker) for worker in workers]
        running.wait()
        try:
            command("merge_tenants", old, new, "--apply")
        finally:
            merged.set()
        return [result for future in futures for result in future.result()]


def reserve_a_dollar(api, tenant, turn):
    return reserve(api, 1, tenant=tenant).status_code


def send_a_span(api, tenant, first_id, turn):
    span = building.chat(first_id + turn, more={"tenant.id": tenant}, trace=first_id + turn)
    return building.post(api, building.traces(span)).status_code


def send_a_batch(api, tenants, turn):
    return api.post("/api/calls", [call(f"{slug}-{turn}", tenant=slug) for slug in tenants]).status_code


@pytest.mark.django_db(transaction=True)
@pytest.mark.slow
def test_a_hard_limit_holds_while_its_tenants_merge_begins(api):
    for number in range(3):
        old, new = f"old-{number}", f"new-{number}"
        store(call("a", tenant=new, calledAt=OLD))
        add_budget(api, tenant=old, period="month", hardLimit=5)
        statuses = while_merging(old, new, *(partial(reserve_a_dollar, Api(), old) for _ in range(8)))
        assert (statuses.count(201), set(statuses)) == (5, {201, 402})


@pytest.mark.django_db(transaction=True)
def test_a_reservation_that_waited_for_a_merge_to_begin_meets_the_budget_where_it_has_gone(api):
    store(call("a", tenant="globex", calledAt=OLD))
    add_budget(api, hardLimit=0)

    def reserve_meanwhile():
        with closing(connection):
            return reserve(api, 1).status_code

    def is_waiting():
        with connection.cursor() as cursor:
            cursor.execute("SELECT FROM pg_locks WHERE NOT granted AND pg_backend_pid() = ANY(pg_blocking_pids(pid))")
            return cursor.rowcount

    with ThreadPoolExecutor(1) as pool, transaction.atomic():
        jobs.start_rewrite(Merge.of("acme", "globex"), "test")
        status = pool.submit(reserve_meanwhile)
        wait_for(is_waiting)
    assert status.result() == 402


@pytest.mark.django_db(transaction=True)
def test_a_merge_does_not_take_the_budgets_from_under_a_reservation(api, monkeypatch):
    store(call("a", tenant="globex", calledAt=OLD))
    add_budget(api, hardLimit=0)
    has_its_turn, merge_began = threading.Event(), threading.Event()

    def read_budgets_slowly(*arguments):
        has_its_turn.set()
        merge_began.wait(1)
        return allowances_for(*arguments)

    def reserve_meanwhile():
        with closing(connection):
            return reserve(api, 1).status_code

    monkeypatch.setattr("usage.budgets.room.allowances_for", read_budgets_slowly)
    with ThreadPoolExecutor(1) as pool:
        status = pool.submit(reserve_meanwhile)
        assert has_its_turn.wait(30)
        jobs.start_rewrite(Merge.of("acme", "globex"), "test")
        merge_began.set()
    assert status.result() == 402


@pytest.mark.django_db(transaction=True)
@pytest.mark.slow
def test_spans_and_batches_do_not_deadlock_with_a_merge(api, caplog):
    for number in range(8):
        old, new = f"a-{number}", f"b-{number}"
        store(call("first", tenant=old))
        store(call("second", tenant=new))
        spans = partial(send_a_span, Api(), new, number * 10_000 + 1)
        batches = [partial(send_a_batch, Api(), tenants) for tenants in ([old], [new], [old, new])]
        assert set(while_merging(old, new, spans, *batches)) == {200}
    assert "deadlock" not in caplog.text
    assert_ledger_agrees()
