import json
import stat
import zipfile

import pytest
import requests

from tests.helpers import call
from tests.installation import Installation

ODD_NAME = 'tab\t"quote" back\\slash é 中 \\N'
CALLS = [
    call("a", model="gpt-4o-mini", provider="openai", tokens_in=1000, tokens_out=500, runId="r", caseId="c"),
    call("b", tenant="globex", metadata={"note": ODD_NAME, "line": "one\ntwo"}),
]


def contents(installation):
    """Every row that is not a login or a queued task, read without the code under test."""
    with installation.connect() as database:
        tables = database.execute("SELECT tablename FROM pg_tables WHERE schemaname = 'public'").fetchall()
        return {
            name: sorted(row for (row,) in database.execute(f"SELECT to_jsonb(t)::text FROM {name} t"))
            for (name,) in tables
            if name not in ("django_migrations", "django_session", "django_q_ormq", "django_q_task")
        }


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """An embedded installation's backup, with its key and its rows."""
    path = tmp_path_factory.mktemp("backup") / "ledger.backup"
    with Installation(own_server=True) as source, source.serve("--no-worker") as server:
        key = source.key()
        requests.post(f"{server.url}/api/calls", json=CALLS, headers={"Authorization": f"Bearer {key}"})
        assert source.json("backup", path)["calls"] == 2
        return path, key, contents(source)


@pytest.fixture(scope="module")
def restored(saved):
    with Installation(empty=True) as target:
        assert target.json("restore", saved[0])["calls"] == 2
        target.first_contents = contents(target)
        yield target


def test_a_backup_is_private_and_leaves_no_draft(saved):
    assert stat.S_IMODE(saved[0].stat().st_mode) == 0o600
    assert list(saved[0].parent.iterdir()) == [saved[0]]


def test_a_round_trip_from_the_embedded_database_to_a_server_keeps_every_row(saved, restored):
    assert restored.first_contents == saved[2]


def test_a_restored_ledger_takes_new_calls_with_the_old_key(saved, restored):
    with restored.serve("--no-worker") as server:
        headers = {"Authorization": f"Bearer {saved[1]}"}
        reply = requests.post(f"{server.url}/api/calls", json=[*CALLS, call("c", tenant="new")], headers=headers)
    assert reply.json() == {"accepted": 1, "updated": 0, "duplicates": 2, "rejected": [], "warnings": []}
    assert restored.json("verify_ledger") == {"ok": True, "calls": 3, "differences": [], "repaired": False}


def test_a_database_in_use_is_overwritten_only_on_request(saved, restored):
    refused = restored.run("restore", saved[0], check=False)
    assert refused.returncode == 1
    assert "--replace" in refused.stderr
    assert restored.json("restore", saved[0], "--replace")["calls"] == 2
    assert contents(restored) == saved[2]


def without_last_call(source, target):
    with zipfile.ZipFile(source) as whole, zipfile.ZipFile(target, "w") as cut:
        for name in whole.namelist():
            data = whole.read(name)
            cut.writestr(name, data.splitlines(keepends=True)[0] if name == "usage_call.tsv" else data)


def from_a_later_release(source, target):
    manifest = json.loads(zipfile.ZipFile(source).read("manifest.json"))
    manifest["migrations"].append(["usage", "9999_later"])
    with zipfile.ZipFile(target, "w") as archive:
        archive.writestr("manifest.json", json.dumps(manifest))


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda source, target: target.write_bytes(source.read_bytes()[:5000]), "not a whole costtracker backup"),
        (without_last_call, "usage_call has 1 of its 2 rows"),
        (from_a_later_release, "later release"),
    ],
)
def test_a_backup_that_cannot_be_restored_changes_nothing(saved, restored, tmp_path, spoil, cause):
    before = contents(restored)
    spoil(saved[0], tmp_path / "spoilt")
    done = restored.run("restore", tmp_path / "spoilt", "--replace", check=False)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert cause in done.stderr
    assert contents(restored) == before


def test_a_backup_of_older_tables_is_upgraded_as_it_is_restored(restored, tmp_path):
    calls = contents(restored)["usage_call"]
    restored.run("migrate", "django_q", "0014")
    restored.run("backup", tmp_path / "older")
    assert "intended_date_kwarg" not in zipfile.ZipFile(tmp_path / "older").read("manifest.json").decode()
    restored.run("migrate")
    restored.run("restore", tmp_path / "older", "--replace")
    after = contents(restored)
    assert after["usage_call"] == calls
    assert "intended_date_kwarg" in after["django_q_schedule"][0]
