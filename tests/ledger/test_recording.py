from decimal import Decimal
from io import StringIO
from itertools import pairwise

import pytest
from django.core.management import CommandError, call_command
from django.db import IntegrityError, transaction
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import add_price, assert_ledger_agrees, call, store
from usage.ledger.verifying import verify_ledger
from usage.models import Call, Case, DailyRuns, DailySpend, Run

pytestmark = pytest.mark.django_db


@pytest.fixture(autouse=True)
def price():
    return add_price(input="1", output="10")


def outcome(*records):
    reply = store(*records)
    return reply.accepted, reply.updated, reply.duplicates


def only(*columns):
    return Call.objects.values_list(*columns).get()


def test_the_same_content_is_a_duplicate_however_it_is_spelled():
    respelled = {
        "ID": "a",
        "tenant": "acme",
        "called_at": "2026-11-02 11:00+01:00",
        "provider": "ACME-AI",
        "model": "m",
    }
    assert outcome(call("a"), call("a"), respelled | {"Input Tokens": "1000", "output_tokens": 100.0}) == (1, 0, 2)


def test_a_time_that_we_filled_in_is_not_content():
    store(call("a", calledAt=None))
    first = only("called_at")

    assert outcome(call("a", calledAt=None)) == (0, 0, 1)
    assert outcome(call("a", 2000, calledAt=None)) == (0, 1, 0)
    assert only("called_at") == first


def test_a_changed_copy_moves_its_totals():
    store(call("a", runId="r", caseId="c", skillId="s"), call("b", runId="r", calledAt="2026-11-05", skillId="s"))
    store(call("a", 5000, runId="other", caseId="d", skillId="s", calledAt="2026-11-03"))

    runs = {run.run_id: (run.started_at.day, run.cost_usd, run.max_call_tokens) for run in Run.objects.all()}
    assert runs == {"r": (5, Decimal("0.002"), 1100), "other": (3, Decimal("0.006"), 5100)}
    assert [case.case_id for case in Case.objects.all()] == ["d"]
    assert sorted(DailySpend.objects.values_list("day__day", "calls")) == [(3, 1), (5, 1)]
    assert sorted(DailyRuns.objects.filter(runs__gt=0).values_list("day__day", "runs")) == [(3, 1), (5, 1)]


@pytest.mark.parametrize("change", [{"usage": None}, {"status": "cacheHit"}])
def test_a_copy_that_would_erase_spend_is_ignored(change):
    store(call("a"))
    assert outcome(call("a") | change) == (0, 0, 1)
    assert only("cost_usd") == (Decimal("0.002"),)


def test_a_copy_with_the_same_counts_keeps_its_cost_after_a_price_edit(price):
    store(call("a"))
    price.input = 7
    price.save()

    assert outcome(call("a", caseId="c")) == (0, 1, 0)
    assert only("case_id", "cost_usd") == ("c", Decimal("0.002"))
    store(call("a", 2000, caseId="c"))
    assert only("cost_usd") == (Decimal("0.015"),)


def test_ids_are_each_tenants_own():
    assert outcome(call("a"), call("a", tenant="globex")) == (2, 0, 0)


def test_a_call_with_no_id_takes_its_responses_but_a_cache_hit_does_not():
    sent = call(None, response={"id": "resp-1", "usage": {"prompt_tokens": 1000}})
    assert outcome(sent, sent, sent | {"status": "cacheHit"}) == (2, 0, 1)

    totals = DailySpend.objects.values_list("calls", "input_tokens", "cost_usd", "cache_hit_savings_usd").get()
    assert totals == (2, 1000, Decimal("0.001"), Decimal("0.001"))


@pytest.mark.parametrize(
    ("change", "cost", "basis", "reason"),
    [
        ({"reportedCostUsd": "5"}, Decimal("0.002"), "priceBook", ""),
        ({"reportedCostUsd": "5", "model": "other"}, 5, "reported", ""),
        ({"model": "m-large"}, None, "", "noPrice"),
        ({"model": None}, None, "", "noModel"),
        ({"usage": None}, None, "", "usageUnknown"),
    ],
)
def test_which_cost_counts(change, cost, basis, reason):
    store(call("a") | change)
    assert only("cost_usd", "cost_basis", "unpriced_reason") == (cost, basis, reason)


@pytest.mark.parametrize(
    ("change", "flag", "cost"),
    [
        ({"usage": {"inputTokens": 1000, "webSearches": 2}}, "approximate", "0.001"),
        ({"serviceTier": "batch"}, "approximate", "0.002"),
        (
            {"usage": {"inputTokens": 1000, "cacheReadTokens": 900, "cacheWriteTokens": 900}},
            "impossibleCounts",
            "0.001",
        ),
    ],
)
def test_a_doubtful_call_is_priced_and_flagged(change, flag, cost):
    store(call("a") | change)
    assert (Call.objects.get().flags, Call.objects.get().cost_usd) == ([flag], Decimal(cost))


def advised(*models):
    iterations = [{"type": "advisor_message", "model": model, "input_tokens": 100} for model in models]
    return call("a", requestId="q", response={"model": "m", "usage": {"input_tokens": 1000, "iterations": iterations}})


def test_an_advisor_on_another_model_is_a_second_call_of_the_same_run():
    add_price("dear", input="50")
    assert outcome(advised("dear", "m"), advised("dear", "m")) == (1, 0, 1)

    found = set(Call.objects.values_list("model", "input_tokens", "cost_usd", "superseded"))
    assert found == {("m", 1100, Decimal("0.0011"), False), ("dear", 100, Decimal("0.005"), False)}
    assert Run.objects.get().calls == 2


@pytest.mark.parametrize("batches", [[[2], [1]], [[2, 1]], [[1], [2, 0, 1]], [[2], [0, 2, 1]]])
def test_advisors_that_a_changed_copy_no_longer_reports_are_removed(batches):
    for batch in batches:
        store(*(advised(*["dear"] * advisors) for advisors in batch))
    assert Call.objects.count() == 2
    assert_ledger_agrees()


def test_the_database_refuses_a_negative_cost():
    store(call("a"))
    with pytest.raises(IntegrityError, match="call_cost_or_reason"):
        Call.objects.update(cost_usd=-1)


@pytest.mark.parametrize(
    ("damage", "table"),
    [
        (lambda: Run.objects.update(cost_usd=Decimal("0.002000000001")), "runs"),
        (lambda: Case.objects.all().delete(), "cases"),
        (lambda: DailySpend.objects.update(day="2026-01-01"), "dailySpend"),
        (lambda: DailyRuns.objects.update(runs=2), "dailyRuns"),
        (lambda: Call.objects.update(superseded=True), "attempts"),
    ],
)
def test_verify_ledger_finds_and_repairs_damage(damage, table):
    store(call("a", caseId="c"))
    damage()
    output = StringIO()

    with pytest.raises(CommandError, match="--repair"):
        call_command("verify_ledger", stdout=output)
    assert table in output.getvalue()
    assert verify_ledger(repair=True).ok
    assert_ledger_agrees()


_fields = st.fixed_dictionaries(
    {
        "tenant": st.sampled_from(["acme", "globex"]),
        "calledAt": st.sampled_from(["2026-11-01T23:59:59Z", "2026-11-02T00:00:00Z", "2026-11-03T12:00:00Z"]),
        "model": st.sampled_from(["m", "m", "unknown"]),
        "status": st.sampled_from(["ok", "ok", "error", "cacheHit"]),
        **{name: st.sampled_from([None, "x", "y"]) for name in ("skillId", "runId", "caseId", "userId", "requestId")},
        "usage": st.none()
        | st.fixed_dictionaries({"inputTokens": st.integers(0, 10**6), "outputTokens": st.integers(0, 99)}),
    }
)


def totals_after(batches):
    with transaction.atomic():
        for batch in batches:
            store(*batch)
        assert_ledger_agrees()
        totals = [
            sorted(
                model.objects.values_list(
                    "tenant__slug", *(f.name for f in model._meta.fields if f.name not in ("id", "tenant"))
                )
            )
            for model in (DailySpend, Run, Case)
        ]
        cost = sum(DailySpend.objects.values_list("cost_usd", flat=True))
        transaction.set_rollback(True)
    return totals, cost


@settings(max_examples=30)
@given(st.lists(_fields, min_size=1, max_size=8), st.data())
def test_any_order_batching_or_repetition_gives_the_same_totals(contents, data):
    calls = [call(f"c{number}") | fields for number, fields in enumerate(contents)]
    sent = data.draw(st.permutations(calls + data.draw(st.lists(st.sampled_from(calls), max_size=8))))
    cuts = sorted({0, len(sent), *data.draw(st.lists(st.integers(0, len(sent)), max_size=4))})
    billed = [c["usage"] for c in calls if c["usage"] and c["model"] == "m" and c["status"] != "cacheHit"]

    totals, cost = totals_after(sent[start:end] for start, end in pairwise(cuts))
    assert totals == totals_after([calls])[0]
    assert cost == Decimal(sum(usage["inputTokens"] + 10 * usage["outputTokens"] for usage in billed)) / 10**6


@settings(max_examples=30)
@given(st.lists(st.lists(st.tuples(st.sampled_from("abc"), _fields), max_size=4), max_size=4))
def test_changed_copies_give_the_same_totals_in_batches_as_one_by_one(contents):
    batches = [[call(id) | fields for id, fields in batch] for batch in contents]
    assert totals_after(batches) == totals_after([record] for batch in batches for record in batch)
