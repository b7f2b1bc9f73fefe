"""Every kind of job survives a killed worker, a dropped connection and a task that comes twice."""

import json
from contextlib import ExitStack, closing
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import pytest

from tests.backfill.executions import execution, step, usage
from tests.billing.providers import KEY, Provider
from tests.helpers import call
from tests.installation import Installation, wait_for
from tests.langfuse.standin import StandIn, ago

PRICED = {"provider": "openai", "model": "gpt-4o-mini"}
CALLS = "SELECT count(*) FROM usage_call"
BLOCKED = "SELECT pid FROM pg_stat_activity WHERE %s = ANY(pg_blocking_pids(pid))"
RESUME = "from backfill.tasks import resume_jobs; resume_jobs()"
# A worker that leaves each task in the queue until it is done, as django-q2 does.
WORK = """
from pkgutil import resolve_name
from django_q.models import OrmQ
while task := OrmQ.objects.order_by("id").first():
    resolve_name(task.func())(*task.args())
    task.delete()
"""
BACKFILL = """
from backfill import jobs, tasks
from backfill.operations import REPRICE
from backfill.rewrites.removals import DeleteCalls
from backfill.rewrites.time_zone import SetTimeZone
from backfill.scope import CallScope
tasks.enqueue({})
"""
UPLOAD = """
from usage.sources.files import uploads
from usage.sources.files.formats.base import ImportOptions
uploads.request_import(uploads.save_upload(open("{more}", "rb"), "more.json", "admin"), ImportOptions())
"""
LANGFUSE = """
from usage.sources.langfuse import projects, tasks
tasks.request_sync(projects.chosen_projects(None), "admin")
"""
BILLS = f"""
from usage.billing import tasks
from usage.models import BillingAccount
account = BillingAccount.objects.create(provider="anthropic", name="main", admin_key="{KEY}", base_url="{{bills}}")
tasks.request_sync(account, "admin")
"""


class Kind(NamedTuple):
    table: str
    """One that it writes to. Locking it holds the job in the middle of its work."""
    query: str
    result: int
    request: str = ""
    """The code that queues it."""
    command: tuple[str, ...] = ()
    """For an import by a command, which is finished by running that again."""


KINDS = {
    "repricing": Kind(
        "usage_call", f"{CALLS} WHERE cost_usd = 0.004", 3, BACKFILL.format("jobs.start(REPRICE, CallScope(), 'admin')")
    ),
    "removal": Kind("usage_call", CALLS, 0, BACKFILL.format("jobs.start_rewrite(DeleteCalls.of('acme'), 'admin')")),
    "time zone": Kind(
        "usage_dailyspend",
        "SELECT sum(calls) FROM usage_dailyspend WHERE day = '2026-11-03'",
        3,
        BACKFILL.format("jobs.start_rewrite(SetTimeZone.of('Pacific/Kiritimati'), 'admin')"),
    ),
    "upload": Kind("usage_call", CALLS, 5, UPLOAD),
    "Langfuse": Kind("usage_call", CALLS, 4, LANGFUSE),
    "bills": Kind("usage_bill", "SELECT sum(billed_usd) FROM usage_billeditem", 12, BILLS),
    "import": Kind("usage_call", CALLS, 5, command=("import_usage", "{more}")),
    "executions": Kind("usage_call", CALLS, 4, command=("import_executions", "{executions}")),
}


class Trial:
    """An installation with three calls at an outdated price, and something new at every source."""

    def __init__(self, kind, folder, stack):
        self.kind, self._stack = kind, stack
        langfuse, bills = stack.enter_context(StandIn(4)), stack.enter_context(closing(Provider("anthropic")))
        langfuse.add("g1", ago(hours=1))
        bills.costs[(datetime.now(UTC) - timedelta(days=1)).date()] = [("claude-sonnet-4-5", "12")]
        files = {"stored": [call(id, **PRICED) for id in "abc"], "more": [call(id, **PRICED) for id in "de"]}
        files["executions"] = [execution(step("openai", requested="gpt-4o", tokenUsage=usage(10, 1)))]
        self._places = {"bills": bills.url}
        for name, records in files.items():
            self._places[name] = folder / f"{name}.json"
            self._places[name].write_text(json.dumps(records))
        self.installation = stack.enter_context(Installation(**langfuse.env))
        self.installation.run("import_usage", self._places["stored"])
        self.database = stack.enter_context(self.installation.connect())
        self.database.execute(
            "TRUNCATE usage_job, django_q_ormq CASCADE; UPDATE usage_price SET input = 3, output = 10"
        )
        if kind.request:
            self.installation.run("shell", "-v0", "-c", kind.request.format(**self._places))

    def start(self, first=""):
        command = [word.format(**self._places) for word in self.kind.command] or ["shell", "-v0", "-c", first + WORK]
        process = self.installation.start(*command)
        self._stack.callback(process.kill)
        return process

    def column(self, query, *parameters):
        return [row[0] for row in self.database.execute(query, parameters or None)]


@pytest.mark.parametrize("fault", ["kill -9", "dropped connection", "duplicate task"])
@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_a_job_of_any_kind_is_done_once_despite_a_fault(kind, fault, tmp_path):
    with ExitStack() as stack:
        trial = Trial(kind, tmp_path, stack)
        with trial.installation.connect() as blocker, blocker.transaction():
            blocker.execute(f"LOCK {kind.table} IN SHARE MODE")
            workers = [trial.start()]
            wait_for(lambda: trial.column(BLOCKED, blocker.info.backend_pid))
            [session] = trial.column(BLOCKED, blocker.info.backend_pid)
            if fault == "duplicate task":
                workers.append(trial.start())
                wait_for(lambda: workers[1].poll() is not None or trial.column(BLOCKED, session))
            elif fault == "kill -9":
                workers[0].kill()
            else:
                trial.column("SELECT pg_terminate_backend(%s)", session)
        assert [worker.wait(90) == 0 for worker in workers] == [fault == "duplicate task"] * len(workers)
        wait_for(lambda: not trial.column("SELECT pid FROM pg_stat_activity WHERE pid = %s", session))

        expected = ["succeeded"] * (len(workers) if kind.command else 1)
        if fault != "duplicate task":
            trial.database.execute("TRUNCATE django_q_ormq")
            if kind.command:
                trial.installation.run("shell", "-v0", "-c", RESUME)
                expected = ["failed", "succeeded"]
            assert trial.start(first=RESUME).wait(90) == 0
        assert trial.column("SELECT status FROM usage_job ORDER BY id") == expected
        assert trial.column(kind.query) == [kind.result]
        assert trial.column("SELECT count(*) FROM usage_upload") == [0]
        assert trial.installation.json("verify_ledger")["ok"]
