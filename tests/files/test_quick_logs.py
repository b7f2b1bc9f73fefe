"""The short cuts in reading logs change nothing: skimming a line, folding an answer's lines, and several cores."""

import json
from random import Random

import pytest

from tests.files.agent_logs import AGENTS, at, claude_line, ledger
from tests.files.importing import SECRET, changes, imported, write
from usage.models import Call
from usage.sources.files import many_logs
from usage.sources.files.formats import claude_code
from usage.sources.files.formats.claude_code_lines import skim

pytestmark = pytest.mark.django_db


def varied_log(seed, calls=60):
    """Answers of one to four lines, which now and then differ in anything that is read."""
    random, lines = Random(seed), []
    fallback = {"type": "fallback", "from": {"model": "a"}, "to": {"model": "b"}}
    of_line = [{"gitBranch": "other"}, {"isSidechain": True}, {"costUSD": 0.5}, {"timestamp": at(0)}, {"timestamp": 7}]
    of_line += [{"cwd": "/srv/other"}, {"sessionId": "fork"}, {"requestId": None}]
    of_message = [{"model": "claude-haiku-4-5"}, {"content": [fallback]}, {"stop_reason": "refusal"}]
    of_message += [{"stop_reason": "tool_use"}, {"stop_details": {"type": "refusal", "category": "cyber"}}]
    of_usage = [{"output_tokens": 0}, {"output_tokens": -1}, {"input_tokens": 7}, {"new_tokens": 3}]

    def sometimes(changes):
        return random.choice(changes) if random.random() < 0.15 else {}

    for number in range(seed * calls, (seed + 1) * calls):
        result = random.choice([{"stdout": SECRET}, "text", [{"type": "text"}], {"url": "u", "codeText": "OK"}, None])
        lines.append({"type": "user", "parentUuid": "p", "sessionId": "s", "toolUseResult": result})
        blocks = random.randrange(1, 5)
        for block in range(1, blocks + 1):
            ending = {"stop_reason": "end_turn" if block == blocks else None, "content": [{"type": "text"}]}
            line = {"timestamp": at(number + block), "cwd": "/srv/shop", "gitBranch": "main"} | sometimes(of_line)
            usage = {"output_tokens": 10 * block} | sometimes(of_usage)
            lines.append(claude_line(number, usage, ending | sometimes(of_message), **line))
    return lines


def outcome(path, tenant):
    """The reply, and all that is stored of the tenant's calls."""
    reply = imported(path, "--tenant", tenant)
    del reply["jobId"]
    calls = Call.objects.filter(tenant__slug=tenant).order_by("external_id").values()
    return reply, [call | dict.fromkeys(("id", "tenant_id", "job_id", "stored_at", "updated_at")) for call in calls]


@pytest.mark.parametrize("seed", range(4))
def test_skimmed_and_folded_lines_give_the_calls_that_whole_lines_do_one_by_one(seed, catalogue, tmp_path, monkeypatch):
    folder = write(tmp_path / "varied.jsonl", varied_log(seed)).parent
    for real in (AGENTS / "claude_code" / "logs").glob("*.jsonl"):
        write(folder / real.name, real.read_text())
    quick = outcome(folder, "quick")
    monkeypatch.setattr(claude_code.ClaudeCodeLog, "skim", staticmethod(lambda line: None))
    monkeypatch.setattr(claude_code, "with_answers_folded", lambda rows: rows)
    assert outcome(folder, "plain") == quick
    assert quick[0]["accepted"] >= 55


def test_an_answer_of_three_lines_is_made_once_with_its_first_time_and_its_last_counts(tmp_path, monkeypatch):
    made, seal = [], claude_code.sealed_with_response
    monkeypatch.setattr(claude_code, "sealed_with_response", lambda *call: made.append(1) or seal(*call))
    begun = [claude_line(1, {"output_tokens": 1}, {"stop_reason": None}, timestamp=at(second)) for second in (5, 6)]
    reply = imported(write(tmp_path / "log.jsonl", [*begun, claude_line(1, timestamp=at(9))]))
    call = Call.objects.get()
    assert (made, reply["duplicates"], call.output_tokens, call.called_at.second) == ([1], 2, 100, 5)


def test_a_common_line_is_decoded_without_its_text():
    line = claude_line(message={"content": [{"type": "text", "text": SECRET}]}, toolUseResult={"stdout": SECRET})
    skimmed = skim(json.dumps(line).encode())
    assert skimmed["message"]["usage"] == {"input_tokens": 1000, "output_tokens": 100}
    assert SECRET not in str(skimmed)


def test_a_usage_that_is_nested_too_deep_is_rejected_by_itself(tmp_path):
    nested = json.loads('{"a":' * 600 + "1" + "}" * 600)
    reply = imported(write(tmp_path / "log.jsonl", [claude_line(1), claude_line(2, nested), claude_line(3)]))
    assert (reply["accepted"], "64 levels" in reply["rejected"][0]["error"]) == (2, True)


@pytest.fixture
def on_several_cores(monkeypatch):
    """Gives the number of readers that each import has started."""
    started, start = [], many_logs.in_child_processes
    monkeypatch.setattr(many_logs, "can_fork", lambda: True)
    monkeypatch.setattr(many_logs, "_WORTH_FORKING", 1)
    monkeypatch.setattr(many_logs.os, "sched_getaffinity", lambda process: {0, 1})
    monkeypatch.setattr(many_logs, "in_child_processes", lambda shares: started.append(len(shares)) or start(shares))
    return started


def test_logs_that_are_read_on_several_cores_give_the_same_calls_and_reply(catalogue, tmp_path, request):
    for seed in range(5):
        write(tmp_path / f"{seed}.jsonl", varied_log(seed))
    for real in AGENTS.glob("codex_family/logs/*.jsonl"):
        write(tmp_path / real.name, real.read_text())
    alone = outcome(tmp_path, "alone")
    started = request.getfixturevalue("on_several_cores")
    assert outcome(tmp_path, "together") == alone
    assert (started, alone[0]["format"], bool(alone[0]["rejected"])) == ([2], "claude-code,codex", True)


def test_a_folder_that_is_imported_again_changes_only_the_calls_that_have_grown(on_several_cores, tmp_path):
    begun = claude_line(9, {"output_tokens": 1}, {"stop_reason": None})
    for number, lines in enumerate([[claude_line(1)], [claude_line(2)], [claude_line(3), begun]]):
        write(tmp_path / f"{number}.jsonl", lines)
    assert changes(imported(tmp_path)) == (4, 0)
    before = ledger()
    assert (changes(imported(tmp_path)), ledger()) == ((0, 0), before)
    write(tmp_path / "2.jsonl", [claude_line(3), begun, claude_line(9), claude_line(10)])
    assert changes(imported(tmp_path)) == (1, 1)
    assert list(Call.objects.values_list("output_tokens", flat=True)) == [100] * 5


def test_a_log_that_goes_while_the_others_are_read_is_named(on_several_cores, tmp_path, monkeypatch):
    files = [write(tmp_path / f"{number}.jsonl", [claude_line(number)]) for number in range(3)]
    monkeypatch.setattr(many_logs, "can_fork", lambda: files[2].unlink() or True)
    assert "2.jsonl: No such file" in imported(tmp_path)["failure"]
