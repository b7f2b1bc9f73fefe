"""Importing a folder of Claude Code's logs, at two sizes ten times apart."""

import json
import tempfile
import uuid
from datetime import UTC, datetime, timedelta
from pathlib import Path
from random import Random

from django.db.models import Sum

from tests.benchmarks.harness import Figure, measured_command, settle
from usage.models import Call

SESSIONS = 1000
CALLS_A_SESSION = 100
_WORDS = ("def", "return", "self", "the", "call", "import", "for", "in", "value", "tenant", '"cost"', "{}", "[0]", "\n")


def run(scale):
    sessions = max(10, int(SESSIONS * scale))
    small_seconds, _, _ = _imported("small", sessions // 10)
    seconds, megabytes, size = _imported("large", sessions)
    name = f"import of {sessions * CALLS_A_SESSION:,} calls in {size / 1e6:,.0f} MB of logs"
    yield Figure(name, seconds, "s", small_seconds, "a tenth of them", at_most=10)
    yield Figure("the import's peak memory", megabytes, "MB", at_most=300)


def _imported(tenant, sessions):
    """Seconds, peak MB, and the bytes of the logs."""
    with tempfile.TemporaryDirectory() as folder:
        output, size = write_logs(folder, sessions, tenant)
        settle()
        seconds, megabytes = measured_command("import_usage", folder, "--tenant", tenant)
    stored = Call.objects.filter(tenant__slug=tenant)
    assert stored.count() == sessions * CALLS_A_SESSION
    assert stored.aggregate(output=Sum("output_tokens"))["output"] == output
    return seconds, megabytes, size


def write_logs(folder, sessions, seed):
    """Returns the output tokens, and the bytes."""
    random = Random(seed)
    source = " ".join(random.choices(_WORDS, k=100_000))
    output = sum(_write_session(Path(folder, f"project-{number % 20}"), random, source) for number in range(sessions))
    return output, sum(path.stat().st_size for path in Path(folder).rglob("*.jsonl"))


def _write_session(folder, random, source):
    """Each call follows a prompt or a tool's result, and takes one to three lines. Returns the output tokens."""

    def text(median):
        length = min(int(random.lognormvariate(0, 1.2) * median), len(source) // 2)
        start = random.randrange(len(source) - length)
        return source[start : start + length]

    session = str(uuid.UUID(int=random.getrandbits(128)))
    moment = datetime.now(UTC) - timedelta(days=random.uniform(2, 60))
    shared = {"parentUuid": session, "sessionId": session, "cwd": "/srv/project", "gitBranch": "main"}
    lines, output = [], 0
    for step in range(CALLS_A_SESSION):
        moment += timedelta(seconds=random.randrange(2, 60))
        result = text(2000)
        prompt = {"role": "user", "content": [{"type": "tool_result", "content": result}]}
        lines.append({**shared, "type": "user", "message": prompt, "toolUseResult": {"stdout": result}})
        for message in _answer(random, step, text):
            lines.append({**shared, "type": "assistant", "timestamp": moment.isoformat(), "message": message})
        output += lines[-1]["message"]["usage"]["output_tokens"]
    folder.mkdir(exist_ok=True)
    (folder / f"{session}.jsonl").write_text("".join(json.dumps(line) + "\n" for line in lines))
    return output


def _answer(random, step, text):
    message = {"id": f"msg_{random.getrandbits(96):024x}", "model": "claude-sonnet-4-5-20250929", "role": "assistant"}
    usage = {"input_tokens": 4, "cache_creation_input_tokens": 900, "cache_read_input_tokens": 12_000 + 300 * step}
    endings = [(None, 1)] * random.randrange(3) + [("tool_use", random.randrange(20, 900))]
    for stop_reason, output in endings:
        content = [{"type": "text", "text": text(400)}]
        yield {**message, "content": content, "stop_reason": stop_reason, "usage": {**usage, "output_tokens": output}}
