import copy
import io
import json
from datetime import UTC, datetime
from decimal import Decimal

import pytest
from django.core.management import CommandError, call_command

from tests.backfill.executions import (
    COHERE_CHAT,
    OPENAI_CACHED,
    canonical,
    execution,
    lines,
    records_of,
    step,
    usage,
)
from tests.backfill.helpers import command, ledger, undo
from tests.helpers import assert_ledger_agrees, call, exact, store
from usage.models import Call, Run

MIXED = execution(
    step("openai-chat", OPENAI_CACHED, "gpt-4o-mini", model="gpt-4o-mini", tokenUsage=usage(1200, 80, 0.000228)),
    step("quotes-service", {"usage": {"prompt_tokens": 5}}),
    step("cohere-chat", COHERE_CHAT, "command-r-08-2024"),
    step("claude-chat", "a streamed answer", "claude-haiku-4-5"),
    step("openai-chat", tokenUsage=usage(1000, 500, 0.0)),
    step("gemini-chat", status="skipped"),
)
LAYOUTS = {
    "lines": lines,
    "array": json.dumps,
    "pretty": lambda documents: "\n".join(json.dumps(document, indent="\t") for document in documents),
    "pretty array": lambda documents: json.dumps(documents, indent="\t"),
}


def stored(*columns):
    return list(Call.objects.order_by("external_id").values_list(*columns))


def test_steps_are_imported_as_recorded_and_what_is_missing_stays_missing(load):
    reply = load([MIXED])
    assert stored("step_name", "provider", "model", "input_tokens", "cost_usd", "cost_basis", "unpriced_reason") == [
        ("1", "openai", "gpt-4o-mini", 1200, Decimal("0.000228"), "reported", ""),
        ("3", "cohere", "", None, None, "", "usageUnknown"),
        ("4", "anthropic", "", None, None, "", "usageUnknown"),
        ("5", "openai", "", 1000, None, "", "noModel"),
    ]
    assert set(stored("tenant__slug", "source", "skill_id", "run_id", "user_id", "latency_ms", "called_at")) == {
        ("acme", "executions", "triage", f"{1:024x}", "user-1", 910, datetime(2025, 9, 1, 9, 15, 3, 30000, UTC))
    }
    assert (reply["executions"], reply["accepted"], reply["skippedSteps"]) == (1, 4, 2)
    assert reply["recorded"] == [
        {
            "tenant": "acme",
            "calls": 4,
            "inputTokens": 2200,
            "outputTokens": 580,
            "costUsd": Decimal("0.000228"),
            "callsWithoutUsage": 2,
            "callsWithoutCost": 3,
        }
    ]
    assert "secret" not in str(list(Call.objects.values()))
    assert Run.objects.get().calls == 4


def test_every_layout_in_either_form_gives_the_same_calls(load):
    documents = [MIXED, MIXED | {"_id": "plain-id"}]
    assert load(documents)["accepted"] == 8
    for name, layout in LAYOUTS.items():
        for form in (documents, canonical(documents)):
            reply = load(layout(form))
            assert (reply["accepted"], reply["updated"], reply["duplicates"]) == (0, 0, 8), name


def test_old_field_names_and_targets_are_read(load):
    text = lines([execution(step("cohere", COHERE_CHAT, "command-r-08-2024"))])
    load(text.replace("teamId", "team").replace("llmConfig", "toolConfig"), "--backfill")
    assert stored("tenant__slug", "model", "model_assumed", "cost_usd") == [
        ("acme", "command-r-08-2024", False, Decimal("0.00003345"))
    ]


def test_a_step_that_was_never_reached_is_no_call_and_one_that_failed_is(load):
    failed = execution(step("ollama-chat", status="error"))
    failed["request"]["query"]["workflow"].append({"step": 2, "target": "openai-chat"})
    in_progress = {key: value for key, value in execution(step("openai-chat"), number=2).items() if key != "response"}
    assert load([failed, in_progress])["executions"] == 2
    assert stored("provider", "status") == [("ollama", "error")]


def test_a_step_that_ran_twice_is_two_calls(load):
    looped = execution(step("openai-chat", tokenUsage=usage(10, 1)), step("openai-chat", tokenUsage=usage(20, 2)))
    load(lines([looped]).replace('"step": 2', '"step": 1'))
    assert sorted(stored("step_name", "input_tokens")) == [("1", 10), ("1", 20)]


def test_importing_again_undoes_no_backfill_or_repricing(load):
    load([MIXED], "--backfill")
    command("reprice", "--apply")
    before = ledger()
    assert load([MIXED])["duplicates"] == 4
    assert load([MIXED | {"executedBy": "user-2"}])["updated"] == 4
    assert ledger() == before


def test_an_async_step_is_updated_when_it_has_answered_and_an_older_export_does_not_take_that_back(load):
    queued = execution(step("cohere-chat", status="queued"))
    load([queued], "--backfill")
    assert load([execution(step("cohere-chat", COHERE_CHAT, status="completed"))])["updated"] == 1
    assert load([queued], "--backfill")["duplicates"] == 1
    assert stored("cost_usd") == [(Decimal("0.00003345"),)]


def test_backfill_after_an_import_keeps_to_the_files_teams_and_to_executions(load):
    store(call("from-the-api", provider="openai", model=None))
    load([execution(step("cohere-chat", COHERE_CHAT), number=2, team="globex")])
    reply = load([MIXED], "--backfill")
    assert [outcome["updatedCalls"] for outcome in reply["backfills"]] == [1, 1]
    assert Call.objects.filter(model="").count() == 3
    assert_ledger_agrees()


def broken(**recorded):
    return json.dumps(execution(step("openai-chat", **recorded), number=9))


def test_a_malformed_document_is_reported_with_its_line_and_the_rest_go_in(db, tmp_path):
    faults = {
        "17": "must be a JSON object",
        '{"_id": "cut short", "request": {': "not valid JSON",
        '{"id": "c-1", "model": "m"}': "not a workflow execution",
        '{"request": {}}': "_id: is required",
        '{"_id": "x", "request": {"query": {"workflow": 3}}}': "request.query.workflow: must be an array",
        '{"_id": "x", "response": {"result": {"steps": [{}]}}}': "response.result.steps[0].step: is required",
        broken(tokenUsage=usage(-1, 5)): "workflowMetadata[0].tokenUsage.promptTokens: cannot be negative",
        broken(tokenUsage=usage(1, 5, {"$numberDouble": "NaN"})): "costUsd: must be a number",
        broken(tokenUsage=usage(1, 5, {"$numberDouble": "1e999999999"})): "costUsd: 1E+999999999 is above the limit",
        broken(model="a\0b"): "model: contains a NUL",
        broken(executedAt={"$date": {"$numberLong": "9" * 19}}): "executedAt: 9999999999999999999 is not a time",
        broken(executedAt={"$date": "yesterday"}): "executedAt: 'yesterday' is not a valid time",
        broken(result={"usage": {"prompt_tokens": "many"}}): "steps[0].result.usage.prompt_tokens: must be a number",
        broken().replace('"acme"', '"a/b"'): "teamId: 'a/b' cannot be part of a URL",
    }
    path, printed, errors = tmp_path / "executions.json", io.StringIO(), io.StringIO()
    path.write_text(lines([MIXED]) + "\n".join(faults) + "\n" + lines([MIXED | {"_id": "last"}]))
    with pytest.raises(CommandError, match=f"{len(faults)} documents could not be read"):
        call_command("import_executions", path, "--json", stdout=printed, stderr=errors)
    rejected = exact(printed.getvalue())["rejected"]
    assert [rejection["line"] for rejection in rejected] == list(range(2, len(faults) + 2))
    for rejection, message in zip(rejected, faults.values(), strict=True):
        assert message in rejection["error"]
    assert errors.getvalue().startswith("line 2: an execution must be a JSON object")
    assert Call.objects.count() == 8


def filled_in():
    expected = copy.deepcopy(MIXED)
    _, _, cohere, _, openai, _ = records_of(expected)
    cohere.update(model="command-r-08-2024", tokenUsage=usage(159, 16, 0.00003345))
    openai.update(model="gpt-4o-mini", tokenUsage=usage(1000, 500, 0.00045))
    return expected


@pytest.mark.parametrize("options", [[], ["--backfill"]])
def test_write_fills_in_what_is_missing_and_touches_nothing_else(load, tmp_path, options):
    out = tmp_path / "out.json"
    complete = execution(step("quotes-service", {"price": 1.5e-07}), number=2)
    reply = load(LAYOUTS["pretty array"]([MIXED, complete]), "--write", out, *options)
    assert [json.loads(line) for line in out.read_text().splitlines()] == [filled_in(), complete]
    assert "1.5e-07" in out.read_text()
    assert reply["filledDocuments"] == 1
    assert Call.objects.filter(cost_basis="priceBook").count() == (2 if options else 0)


def test_write_keeps_the_canonical_form(load, tmp_path):
    load([canonical(MIXED)], "--write", tmp_path / "out.json")
    assert records_of(json.loads((tmp_path / "out.json").read_text()))[2]["tokenUsage"] == {
        "promptTokens": {"$numberLong": "159"},
        "completionTokens": {"$numberLong": "16"},
        "totalTokens": {"$numberLong": "175"},
        "costUsd": {"$numberDouble": "0.00003345"},
    }


def test_write_adds_a_record_for_a_step_that_has_only_a_result(load, tmp_path):
    document = execution(step("cohere-chat", COHERE_CHAT))
    del document["response"]["metadata"]
    load([document], "--write", tmp_path / "out.json")
    assert records_of(json.loads((tmp_path / "out.json").read_text())) == [
        {"step": 1, "target": "cohere-chat", "model": "command-r-08-2024", "tokenUsage": usage(159, 16, 0.00003345)}
    ]


def test_importing_the_written_file_changes_nothing_and_the_backfills_can_still_be_undone(load, tmp_path):
    load([MIXED])
    as_recorded = ledger()
    backfills = load([MIXED], "--backfill", "--write", tmp_path / "out.json")["backfills"]
    assert load((tmp_path / "out.json").read_text())["duplicates"] == 4
    for outcome in backfills:
        undo(outcome["jobId"])
    assert ledger() == as_recorded


@pytest.mark.parametrize(
    ("out", "message"), [("missing/out.json", "Cannot write"), ("executions.json", "must not be the file")]
)
def test_an_output_that_cannot_be_written_stops_the_import_before_it_begins(load, tmp_path, out, message):
    with pytest.raises(CommandError, match=message):
        load([MIXED], "--write", tmp_path / out)
    assert not Call.objects.exists()


def undated(object_id):
    document = execution(step("openai", OPENAI_CACHED, executedAt=None)) | {"_id": {"$oid": object_id}}
    del document["executedAt"]
    return document


def test_an_execution_with_no_time_is_dated_by_its_object_id(load):
    # 0x68b56400 is 1,756,718,080 seconds after 1970.
    load([undated("68b564000123456789abcdef")])
    assert Call.objects.get().called_at.isoformat() == "2025-09-01T09:14:40+00:00"


@pytest.mark.parametrize("object_id", ["run-17", "000000010123456789abcdef", "f8b564000123456789abcdef"])
def test_an_id_with_no_likely_time_dates_nothing(load, object_id):
    with pytest.raises(CommandError, match="could not be read"):
        load([undated(object_id)])
    assert not Call.objects.exists()


def test_an_execution_on_a_pruned_day_is_rejected_and_the_rest_are_stored(load):
    command("prune", "--before", "2025-09-02", "--apply")
    with pytest.raises(CommandError, match="1 document"):
        load([execution(step("openai", OPENAI_CACHED)), undated("68c000000123456789abcdef")])
    assert Call.objects.get().run_id == "68c000000123456789abcdef"
