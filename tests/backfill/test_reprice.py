from decimal import Decimal

import pytest
from django.core.management import CommandError
from django.db import transaction
from hypothesis import given, settings
from hypothesis import strategies as st

from backfill import planning
from tests.backfill.helpers import changed, command, correct, costs, ledger, output, undo
from tests.helpers import add_price, assert_ledger_agrees, call, store
from usage.models import Call, Job, Price

pytestmark = pytest.mark.django_db


def test_a_dry_run_writes_nothing_and_predicts_what_applying_does(mistyped, monkeypatch):
    monkeypatch.setattr(planning, "BATCH_SIZE", 1)
    before = ledger()
    predicted = command("reprice")
    assert ledger() == before
    assert not Job.objects.exists()
    assert (predicted["updatedCalls"], predicted["updatedExecutions"]) == (3, 2)
    assert (predicted["oldCostUsd"], predicted["newCostUsd"]) == (Decimal("0.093"), Decimal("0.012"))
    assert [(row["tenant"], row["model"], row["oldCostUsd"], row["newCostUsd"]) for row in predicted["rows"]] == [
        ("acme", "m", Decimal("0.062"), Decimal("0.008")),
        ("globex", "m-2026-01-01", Decimal("0.031"), Decimal("0.004")),
    ]
    applied = command("reprice", "--apply")
    assert {name for name in applied if applied[name] != predicted[name]} == {"dryRun", "jobId", "message"}
    assert changed() == "abc"
    assert_ledger_agrees()


def test_applying_again_changes_nothing(mistyped):
    command("reprice", "--apply")
    assert command("reprice", "--apply")["updatedCalls"] == 0


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (["--tenant", "globex"], "c"),
        (["--model", "M"], "abc"),
        (["--model", "m-2026-01-01"], "c"),
        (["--from", "2026-11-03"], "bc"),
        (["--to", "2026-11-03"], "ab"),
        (["--from", "2026-11-02T10:00:01Z", "--to", "2026-11-03T23:59:59Z"], "b"),
        (["--model", "unused"], ""),
    ],
)
def test_only_the_scope_changes(mistyped, options, expected):
    add_price("unused", input="1")
    command("reprice", "--apply", *options)
    assert changed() == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--tenant", "nobody"], "no tenant 'nobody'"),
        (["--tenant", ""], "no tenant ''"),
        (["--model", "typo"], "no call and no price names 'typo'"),
        (["--model", ""], "--model: is empty"),
        (["--from", "2026-13-01"], "from: '2026-13-01' is not a valid time"),
        (["--from", "2026-11-05", "--to", "2026-11-04"], "is after the end"),
    ],
)
def test_a_bad_scope_is_an_error_and_changes_nothing(mistyped, options, message):
    with pytest.raises(CommandError, match=message):
        command("reprice", "--apply", *options)
    assert changed() == ""


def test_a_backdated_discount_reaches_only_its_tenant_from_its_date():
    add_price(input="30", output="10")
    late = {"calledAt": "2026-11-10T00:00:00Z"}
    store(call("a"), call("b", **late), call("c", tenant="globex", **late))
    add_price(tenant="acme", start="2026-11-10", input="3", output="10")
    assert command("reprice", "--apply")["updatedCalls"] == 1
    assert changed() == "b"


def test_a_reported_cost_is_replaced_where_there_is_a_price_and_a_charge_never():
    charged = {"model": "m", "usage": {"prompt_tokens": 1000, "completion_tokens": 100, "cost": "0.5"}}
    store(
        call("reported", reportedCostUsd="0.7"),
        call("no-price", model="other", reportedCostUsd="0.7"),
        call("charged", response=charged),
        call("streamed", response="text"),
    )
    add_price(input="3", output="10")
    outcome = command("reprice", "--apply")
    assert costs() == {
        "reported": Decimal("0.004"),
        "no-price": Decimal("0.7"),
        "charged": Decimal("0.5"),
        "streamed": None,
    }
    assert Call.objects.get(external_id="reported").reported_cost_usd == Decimal("0.7")
    assert outcome["updatedCalls"] == 1
    assert {group["reason"] for group in outcome["unfixable"]} == {"noPrice", "providerCharge", "usageUnknown"}


def test_a_call_whose_cost_is_right_is_not_counted():
    add_price(input="3", output="10")
    audio = {
        "prompt_tokens": 10,
        "completion_tokens": 0,
        "prompt_tokens_details": {"audio_tokens": 4, "image_tokens": 1},
    }
    store(call("no-output", response={"usage": audio}))
    correct(output=Decimal(20))
    assert command("reprice")["updatedCalls"] == 0


@pytest.mark.parametrize("options", [[], ["--apply"]])
def test_verbose_output_has_a_line_a_call(mistyped, options):
    lines = output("reprice", "-v", 2, *options).splitlines()
    assert lines[0] == "execution r1  step route  m  1,000 in, 100 out  $0.031 -> $0.004"
    assert sum(line.startswith("execution") for line in lines) == 3
    assert ["Total", "3", "$0.093", "$0.012"] in [line.split() for line in lines]


def test_sending_a_call_again_keeps_its_repriced_cost(mistyped):
    command("reprice", "--apply")
    assert store(call("a", runId="r1", stepName="route")).duplicates == 1
    assert changed() == "abc"


def test_undo_leaves_and_reports_the_calls_that_changed_since(mistyped):
    job = command("reprice", "--apply")["jobId"]
    store(call("a", 2000, runId="r1"))
    correct(input=Decimal(5))
    command("reprice", "--apply", "--tenant", "globex")
    outcome = undo(job)
    assert costs() == {"a": Decimal("0.007"), "b": Decimal("0.031"), "c": Decimal("0.006")}
    assert (outcome.updated_calls, outcome.unfixable_calls) == (1, 2)
    assert [(line.id, line.problem) for line in outcome.unfixable_examples] == [
        ("a", "changedSince"),
        ("c", "changedSince"),
    ]
    assert_ledger_agrees()


def test_jobs_can_be_undone_in_reverse_order(mistyped):
    before = ledger()
    first = command("reprice", "--apply")["jobId"]
    correct(input=Decimal(5))
    undo(command("reprice", "--apply")["jobId"])
    undo(first)
    assert ledger() == before


RATES = st.decimals(0, 100, places=6)
BOOKS = st.dictionaries(
    st.tuples(
        st.sampled_from(["m", "n"]),
        st.sampled_from([None, "acme"]),
        st.sampled_from([None, "2026-11-02T12:00:00Z"]),
        st.sampled_from([("standard", 0), ("standard", 0), ("batch", 0), ("standard", 5000)]),
    ),
    st.fixed_dictionaries({"input": RATES, "output": RATES}, optional={"cacheRead": RATES}),
    min_size=1,
    max_size=5,
)
TOKENS = st.integers(0, 10_000)
RESPONSES = st.one_of(
    st.fixed_dictionaries({"input_tokens": TOKENS, "output_tokens": TOKENS, "cache_read_input_tokens": TOKENS}),
    st.fixed_dictionaries({"prompt_tokens": TOKENS, "completion_tokens": TOKENS}),
    st.just({}),
).map(lambda usage: {"usage": usage})
CALLS = st.lists(
    st.fixed_dictionaries(
        {
            "tenant": st.sampled_from(["acme", "globex"]),
            "model": st.sampled_from(["m", "m", "n", None]),
            "calledAt": st.sampled_from(["2026-11-01T23:00:00Z", "2026-11-02T12:00:00Z", "2026-11-03T01:00:00Z"]),
            "runId": st.sampled_from(["r1", "r2"]),
            "status": st.sampled_from(["ok", "ok", "error", "cacheHit"]),
        },
        optional={
            "response": RESPONSES,
            "serviceTier": st.just("batch"),
            "reportedCostUsd": RATES,
            "requestId": st.just("q"),
            "caseId": st.just("case"),
        },
    ),
    min_size=2,
    max_size=10,
)


def set_book(book):
    Price.objects.all().delete()
    for (model, tenant, start, (tier, above)), rates in book.items():
        add_price(model, tenant=tenant, start=start, tier=tier, above=above, **rates)


@settings(max_examples=25)
@given(calls=CALLS, wrong=BOOKS, right=BOOKS)
def test_repricing_equals_ingesting_at_the_right_prices_and_undo_restores_the_totals(calls, wrong, right):
    records = [call(str(number), **fields) for number, fields in enumerate(calls)]
    with transaction.atomic():
        set_book(right)
        store(*records)
        expected = ledger(leaving_out=["rate_card_id"])
        transaction.set_rollback(True)
    with transaction.atomic(), pytest.MonkeyPatch.context() as patch:
        patch.setattr(planning, "BATCH_SIZE", 3)
        set_book(wrong)
        store(*records)
        before = ledger()
        set_book(right)
        outcome = command("reprice", "--apply")
        assert ledger(leaving_out=["rate_card_id"]) == expected
        assert_ledger_agrees()
        if outcome["updatedCalls"]:
            assert undo(outcome["jobId"]).updated_calls == outcome["updatedCalls"]
        assert ledger() == before
        assert_ledger_agrees()
        transaction.set_rollback(True)
