"""What benchmarks share. Each runs in a process of its own, on a new database with the catalogue loaded."""

import atexit
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import cache
from itertools import islice
from pathlib import Path
from random import Random
from zlib import crc32

from django.db import connection

from tests.installation import MANAGE, Installation, descendants
from usage.ledger.batch import Outcome
from usage.pipeline import price_all, store
from usage.prices.store import current_book
from usage.sources.files.reading_ahead import in_a_child_process, pack, unpack
from usage.sources.rest.records import entry_from

RELEASES = {"0.1.0": "f2bee72", "0.2.0": "384dd74"}
TENANTS = 50
LARGEST_TENANT = "tenant-0"
DAYS = 90
CALLS_A_RUN = 3
SKILLS = {
    "triage": ("gpt-4o-mini", "claude-haiku-4-5", "claude-haiku-4-5"),
    "review": ("claude-haiku-4-5", "claude-sonnet-4-5", "gpt-4o"),
    "search": ("gemini-2.5-flash", "gpt-4o-mini", "gemini-2.5-flash"),
    "report": ("gpt-4o-mini", "gpt-4o", "claude-sonnet-4-5"),
}
PHASES = ("classify", "work", "finish")

_current = []


def installation() -> Installation:
    """For commands and `serve` on the same database that Django is connected to here."""
    return _current[0]


@cache
def checkout_of(version):
    """A release's manage.py, taken from the repository's history. It runs on this checkout's packages."""
    folder = tempfile.mkdtemp(prefix=f"costtracker-{version}-")
    atexit.register(shutil.rmtree, folder)
    # Under root, the account that runs PostgreSQL must be able to enter it.
    os.chmod(folder, 0o755)
    archive = subprocess.run(["git", "archive", RELEASES[version]], cwd=MANAGE.parent, capture_output=True, check=True)
    subprocess.run(["tar", "--extract", f"--directory={folder}"], input=archive.stdout, check=True)
    subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)
    return Path(folder, "manage.py")


def release(version, **options):
    """A new installation of an earlier release."""
    return Installation(empty=True, manage=checkout_of(version), **options)


def in_turns(rounds=5, **measures):
    """The median result of each measure. They take turns, so that noise falls on all."""
    results = {name: [] for name in measures}
    for _ in range(rounds):
        for name, measure in measures.items():
            results[name].append(measure())
    return {name: statistics.median(measured) for name, measured in results.items()}


def copy_of_installation() -> Installation:
    # PostgreSQL copies only a database that nobody is connected to.
    connection.close()
    return Installation(copy_of=installation())


@dataclass
class Figure:
    """A measurement, beside its baseline from the same run. A limit applies to the ratio, or with no baseline to it."""

    name: str
    value: float
    unit: str
    baseline: float | None = None
    baseline_name: str = ""
    at_most: float | None = None
    at_least: float | None = None

    @property
    def judged(self):
        return self.value / self.baseline if self.baseline else self.value

    @property
    def met(self):
        return (self.at_most is None or self.judged <= self.at_most) and (
            self.at_least is None or self.judged >= self.at_least
        )

    def __str__(self):
        text = f"{self.name}: {_shown(self.value)} {self.unit}"
        if self.baseline:
            text += f"; {self.baseline_name}: {_shown(self.baseline)} {self.unit}; ratio {self.judged:.4g}"
        for words, limit in (("at most", self.at_most), ("at least", self.at_least)):
            if limit is not None:
                text += f" (target {words} {limit:g}: {'met' if self.met else 'MISSED'})"
        return text


def _shown(number):
    return f"{number:,.0f}" if number >= 100 else f"{number:.3g}"


def timed(work):
    """Seconds."""
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def median_ms(work, repeats=15):
    work()
    return 1000 * statistics.median(timed(work) for _ in range(repeats))


def measured_command(*arguments):
    """Run a command to its end. Returns its seconds, start-up included, and its peak memory in MB."""
    start = time.perf_counter()
    process = installation().start(*arguments, stdout=subprocess.DEVNULL)
    peak = 0
    # Not getrusage, whose peak starts from that of the process that forked.
    while process.poll() is None:
        peak = max(peak, _peak_kb(process.pid) + sum(map(_unshared_kb, descendants(process.pid))))
        time.sleep(0.2)
    assert process.returncode == 0, arguments
    return time.perf_counter() - start, peak / 1024


def peak_megabytes(pid):
    """The sum of the peaks of a process and its descendants."""
    return sum(map(_peak_kb, [pid, *descendants(pid)])) / 1024


def _peak_kb(pid):
    try:
        with open(f"/proc/{pid}/status") as status:
            return sum(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    except OSError:
        return 0


def _unshared_kb(pid):
    """A forked child shares most of its pages with its parent."""
    try:
        with open(f"/proc/{pid}/smaps_rollup") as sizes:
            return sum(int(line.split()[1]) for line in sizes if line.startswith("Private_"))
    except OSError:
        return 0


def generated_calls(count, seed=1):
    """Records in order of time over 90 days: 50 tenants, of which the first has half, and 3 calls a run."""
    random = Random(seed)
    start = datetime.now(UTC) - timedelta(days=DAYS, minutes=1)
    for number in range(count):
        run, step = divmod(number, CALLS_A_RUN)
        if not step:
            tenant = LARGEST_TENANT if random.random() < 0.5 else f"tenant-{random.randrange(1, TENANTS)}"
            skill = random.choice(list(SKILLS))
            began = start + timedelta(days=DAYS * number / count)
        yield {
            "id": f"call-{seed}-{random.getrandbits(64):016x}",
            "tenant": tenant,
            "calledAt": (began + timedelta(seconds=step)).isoformat(),
            "skillId": skill,
            "runId": f"run-{seed}-{run}",
            "phase": PHASES[step],
            "caseId": f"case-{seed}-{run // 8}",
            "latencyMs": random.randrange(300, 4000),
            "response": _response(SKILLS[skill][step], random),
        }


def _response(model, random):
    fresh, cached, output = random.randrange(200, 6000), random.choice((0, 2048)), random.randrange(20, 900)
    if model.startswith("claude"):
        usage = {"input_tokens": fresh, "cache_read_input_tokens": cached, "cache_creation_input_tokens": 0}
        return {"model": model, "usage": {**usage, "output_tokens": output}}
    if model.startswith("gemini"):
        usage = {"promptTokenCount": fresh, "candidatesTokenCount": output, "totalTokenCount": fresh + output}
        return {"modelVersion": model, "usageMetadata": usage}
    usage = {"prompt_tokens": fresh + cached, "completion_tokens": output, "total_tokens": fresh + cached + output}
    return {"model": model, "usage": {**usage, "prompt_tokens_details": {"cached_tokens": cached}}}


def write_calls(file, calls):
    with file.open("w") as lines:
        lines.writelines(json.dumps(call) + "\n" for call in calls)


def batches(items, size):
    items = iter(items)
    while batch := list(islice(items, size)):
        yield batch


def with_users_and_tags(calls, users=50_000):
    """Each case is one user's within its tenant, drawn evenly from all users. Each run has its own tags."""
    for call in calls:
        user = crc32(f"{call['tenant']} {call['caseId']}".encode()) % users
        draw = crc32(call["runId"].encode())
        tags = {
            "environment": "prod" if draw % 10 else "staging",
            "feature": f"feature-{draw // 10 % 20}",
            "team": f"team-{user % 8}",
        }
        yield {**call, "userId": f"user-{user}", "tags": tags}


def fill_ledger(count, seed=1):
    """Add generated calls through the pipeline. Another seed adds other calls."""
    fill_with(generated_calls(count, seed))


def fill_with(calls):
    book = current_book()

    def packed(batch):
        entries = [entry_from(call, tenant="default", now=None) for call in batch]
        price_all(entries, book)
        return pack(entries)

    for entries in in_a_child_process(map(packed, batches(calls, 5000))):
        assert set(store(unpack(entries))) == {Outcome.NEW}
    settle()


def settle():
    """Do now what PostgreSQL would otherwise do in the middle of the next measurement."""
    with connection.cursor() as cursor:
        cursor.execute("VACUUM ANALYZE")
        cursor.execute("CHECKPOINT")
