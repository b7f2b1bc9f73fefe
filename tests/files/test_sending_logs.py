"""`import_usage --server`: a developer's machine reads the logs, and a running server stores their calls."""

import json
import shutil
import subprocess
import uuid
from decimal import Decimal
from types import SimpleNamespace

import pytest
import requests
from django.core.management import call_command

from tests.files.agent_logs import AGENTS, CASES, claude_line, ledger, stored
from tests.helpers import Api, exact
from tests.installation import Installation, free_port
from tests.otlp import building
from usage import exactjson
from usage.models import Call
from usage.sources.agents.receiving import ingest_logged_calls
from usage.sources.agents.records import record_of
from usage.sources.agents.sending import send_logs
from usage.sources.files.formats.base import ImportOptions
from usage.sources.files.importer import Importer
from usage.sources.files.inputs import checked_inputs

ROUTE = "/api/ingest/agent-logs"
LOGS = [
    *sorted(path for path in CASES.iterdir() if not path.name.endswith((".otlp.json", "expected.json"))),
    *sorted(AGENTS.glob("*/logs")),
    AGENTS / "opencode",
]


def records(path):
    with checked_inputs([str(path)], ImportOptions()) as inputs:
        return [record_of(call) for batch in Importer(inputs).batches() for call in batch.calls]


def write(path, *lines):
    path.write_text("".join(json.dumps(line) + "\n" for line in lines))
    return path


@pytest.mark.django_db
@pytest.mark.parametrize("path", LOGS, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_sent_calls_are_those_of_a_local_import(catalogue, path):
    call_command("import_usage", path, "--tenant", "dev", "--user", "ann")
    imported = ledger(), sorted(stored("content_hash"))
    api = Api("ingest", "dev", user="ann")
    again = api.post(ROUTE, records(path)).body
    assert (again["accepted"], again["updated"], again["rejected"], again["warnings"]) == (0, 0, [], [])

    call_command("delete_calls", "--tenant", "dev", "--apply")
    api.post(ROUTE, records(path))
    assert (ledger(), sorted(stored("content_hash"))) == imported
    assert "SECRET" not in repr(records(path))


@pytest.mark.django_db
def test_a_logged_fallback_and_a_refusal_are_priced_by_the_server(catalogue, tmp_path):
    declined = {"type": "message", "model": "claude-opus-4-8", "input_tokens": 1000, "output_tokens": 0}
    answer = {"type": "fallback_message", "model": "claude-sonnet-4-6", "input_tokens": 1000, "output_tokens": 100}
    block = {"type": "fallback", "trigger": {"category": "bio"}}
    refusal = {"stop_reason": "refusal", "stop_details": {"category": "cyber"}}
    lines = (
        claude_line(1, {"iterations": [declined, answer]}, {"content": [block]}),
        claude_line(2, {"output_tokens": 0}, refusal),
    )
    Api().post(ROUTE, records(write(tmp_path / "log.jsonl", *lines)))
    assert stored("cost_usd", "approximate") == [(Decimal("0.0045"), False), (Decimal("0.005"), False), (0, False)]


@pytest.mark.django_db
def test_a_bedrock_profile_in_the_log_sets_the_price(catalogue, tmp_path):
    lines = [
        claude_line(number, message={"id": f"msg_bdrk_{number:020}"}, requestedModel=model)
        for number, model in enumerate(
            ["global.anthropic.claude-sonnet-4-6[1m]", "eu.anthropic.claude-sonnet-4-6", "sonnet"]
        )
    ]
    Api().post(ROUTE, records(write(tmp_path / "log.jsonl", *lines)))
    assert stored("cost_usd", "approximate") == [
        (Decimal("0.0045"), False),
        (Decimal("0.00495"), False),
        (Decimal("0.00495"), True),
    ]


@pytest.mark.django_db
@pytest.mark.parametrize(
    ("change", "error"),
    [
        ({"source": "api"}, "source: must be one of claude-code"),
        ({"source": ["codex"]}, "source: must be one of claude-code"),
        ({"id": None}, "id: is required"),
        ({"calledAt": None}, "calledAt: is required"),
        ({"tenant": "globex"}, "tenant: this key can write only to dev"),
        ({"doubt": "other"}, "doubt: 'other' is not known"),
        ({"fragment": [1]}, "fragment: must be an object"),
        ({"fragment": {"fallbacks": 5}}, "fragment: must be an array"),
        ({"fragment": {"usage": {"input_tokens": "many"}}}, "fragment.usage.input_tokens"),
    ],
)
def test_a_bad_call_is_rejected_by_name_and_the_rest_are_stored(catalogue, change, error):
    first, second = records(CASES / "claude_code_compaction.jsonl")
    reply = Api("ingest", "dev").post(ROUTE, [first | change, second]).body
    assert (reply["accepted"], reply["rejected"][0]["index"]) == (1, 0)
    assert reply["rejected"][0]["error"].startswith(error)


@pytest.mark.django_db
def test_neither_a_sent_cost_nor_sent_text_is_stored(catalogue):
    [sent] = records(CASES / "codex_own_provider_name.jsonl")
    Api().post(
        ROUTE, sent | {"costUsd": 0, "costBasis": "provider", "fragment": {"prompt": "SECRET", "model": "gpt-5.5"}}
    )
    assert stored("cost_usd", "fragment") == [(Decimal("0.08"), '{"model":"gpt-5.5"}')]


@pytest.mark.django_db
def test_a_users_key_leaves_the_calls_of_another_user_as_they_are(catalogue, tmp_path):
    Api("ingest", "dev", user="bob").post(ROUTE, records(write(tmp_path / "log.jsonl", claude_line(1))))
    event = {
        "event.name": "api_request",
        "request_id": claude_line(2)["requestId"],
        "model": "claude-sonnet-4-6",
        "input_tokens": 1,
    }
    building.post(Api("ingest", "dev", user="bob"), building.logs("claude-code", event))
    before = list(Call.objects.values())

    fuller = records(write(tmp_path / "log.jsonl", claude_line(1, {"output_tokens": 900}), claude_line(2)))
    reply = Api("ingest", "dev", user="ann").post(ROUTE, fuller).body
    assert (reply["ofOtherUsers"], reply["duplicates"], reply["rejected"]) == (2, 2, [])
    assert (len(before), list(Call.objects.values())) == (2, before)


@pytest.mark.django_db
@pytest.mark.parametrize("path", [AGENTS / "claude_code/logs", AGENTS / "codex/logs"], ids=["claude", "codex"])
def test_importing_again_with_a_user_does_not_bring_back_one_who_was_erased(catalogue, path):
    call_command("import_usage", path, "--user", "ann", "--tag", "team=search")
    call_command("import_usage", path)
    assert set(stored("user_id", "tags__team")) == {("ann", "search")}
    call_command("erase_user", "ann", "--apply")
    call_command("import_usage", path, "--user", "ann", "--tag", "team=search")
    assert set(stored("user_id")) == {""}


@pytest.mark.django_db
def test_the_calls_of_pruned_days_are_counted_and_fail_no_run(catalogue):
    api, sent = Api("ingest", "dev"), records(CASES / "codex_fast.jsonl")
    api.post(ROUTE, sent)
    call_command("prune", "--before", "2026-12-01", "--apply")
    again = api.post(ROUTE, sent)
    assert (again.status_code, again.body["pruned"], again.body["rejected"]) == (200, 2, [])


def test_logs_whose_calls_are_all_of_pruned_days_are_not_called_empty(catalogue):
    def store(calls, tenant):
        return ingest_logged_calls([exactjson.loads(exactjson.dumps(record_of(call, "dev"))) for call in calls])

    call_command("prune", "--before", "2026-12-01", "--apply")
    with checked_inputs([str(CASES / "codex_fast.jsonl")], ImportOptions(only_logs=True)) as inputs:
        reply = send_logs(inputs, SimpleNamespace(store=store), lambda rejected, share: None)
    assert (reply.skipped_because["Calls of days that the server has pruned"], reply.warnings) == (2, [])


@pytest.fixture
def laptop(live):
    """A machine that would start an embedded database if anything asked for one."""
    tenant = uuid.uuid4().hex
    key = live.installation.key("ingest", "--tenant", tenant, "--user", "ann")
    with Installation(own_server=True, COSTTRACKER_API_KEY=key) as machine:
        machine.tenant = tenant
        yield machine
        assert {path.name for path in machine.data_dir.iterdir() if path.is_dir()} == set()


def spend_by(live, tenant, dimension):
    query = {"tenant": tenant, "groupBy": dimension, "period": "2026-11"}
    report = requests.get(
        f"{live.url}/api/reports/spend", query, headers={"Authorization": f"Bearer {live.key}"}, timeout=30
    )
    return {row[dimension]: row["costUsd"] for row in exact(report.text)["rows"]}


def test_overlapping_runs_send_each_call_once_with_its_user_and_repository(live, laptop, tmp_path):
    write(tmp_path / "long.jsonl", *(claude_line(number, cwd="/home/ann/shop") for number in range(1200)))
    shutil.copy(CASES / "claude_code_compaction.jsonl", tmp_path / "a.jsonl")
    (tmp_path / "a.jsonl").write_text((tmp_path / "a.jsonl").read_text().replace("Example", "Another"))
    (tmp_path / "settings.json").write_text('{"theme": "dark"}')
    command = ("import_usage", tmp_path, "--server", f"{live.url}/", "--json")

    runs = [laptop.start(*command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) for _ in range(2)]
    replies = [json.loads(run.communicate()[0]) for run in runs]

    assert ([run.returncode for run in runs], sum(reply["accepted"] for reply in replies)) == ([0, 0], 1202)
    assert any("no usage" in warning for warning in replies[0]["warnings"])
    assert spend_by(live, laptop.tenant, "userId") == {"ann": Decimal("5.4285")}
    assert spend_by(live, laptop.tenant, "tag:repo") == {"shop": Decimal("5.4"), None: Decimal("0.0285")}


def test_each_mistake_is_named_and_starts_no_database(live, laptop, tmp_path):
    log = CASES / "codex_fast.jsonl"
    observation = {
        "id": "o",
        "traceId": "t",
        "type": "GENERATION",
        "startTime": "2026-11-02T10:00:00Z",
        "usageDetails": {},
    }

    def error(*arguments, **env):
        laptop.env, before = laptop.env | env, laptop.env
        done = laptop.run("import_usage", *arguments, check=False)
        laptop.env = before
        assert (done.returncode, "Traceback" in done.stderr) == (1, False)
        return done.stdout + done.stderr

    assert "needs an API key" in error(log, "--server", live.url, COSTTRACKER_API_KEY="")
    assert "Unknown API key" in error(log, "--server", live.url, COSTTRACKER_API_KEY="ct_wrong")
    assert "must be an address" in error(log, "--server", "costs.example.com")
    assert "Check --server" in error(log, "--server", f"{live.url}/elsewhere")
    assert "can write only to" in error(log, "--server", live.url, "--tenant", "globex")
    assert "Only coding agents' logs" in error(write(tmp_path / "a.jsonl", observation), "--server", live.url)
    assert "Run this again later" in error(log, "--server", f"http://127.0.0.1:{free_port()}")


@pytest.mark.parametrize("agent", ["claude-code", "codex", "gemini-cli", "opencode", "cline"])
def test_the_connect_page_has_each_agents_lines_with_a_developers_own_key(admin_client, agent):
    page = admin_client.post(f"/admin/connect/?with={agent}", {"name": "laptop", "tenant": "dev", "user": "ann"})
    key, secret = page.context["key"], page.context["secret"]
    assert (key.end_user, key.tenant.slug) == ("ann", "dev")
    assert (
        f"COSTTRACKER_API_KEY={secret} ~/.local/bin/costtracker import_usage --server http://testserver " in page.text
    )
