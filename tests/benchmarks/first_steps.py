"""What a newcomer runs first, and a large file, in turns with release 0.2.0."""

import tempfile
from contextlib import ExitStack
from functools import partial
from itertools import count
from pathlib import Path

from tests.benchmarks.harness import (
    Figure,
    checkout_of,
    generated_calls,
    in_turns,
    installation,
    release,
    timed,
    write_calls,
)
from tests.benchmarks.logs import CALLS_A_SESSION, write_logs
from tests.installation import MANAGE, Installation


def run(scale):
    took = in_turns(now=partial(_first_command, MANAGE), then=partial(_first_command, checkout_of("0.2.0")))
    yield _against_release("the first command on a new data directory", took, at_most=0.5)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        both = {"now": installation(), "then": stack.enter_context(release("0.2.0"))}
        both["then"].run("verify_ledger")
        yield from _logs(both, folder, max(10, int(300 * scale)))
        yield _file(both, folder / "calls.jsonl", int(100_000 * scale))


def _against_release(name, took, **target):
    return Figure(name, took["now"], "s", took["then"], "0.2.0", **target)


def _first_command(manage):
    with Installation(own_server=True, manage=manage) as new:
        return timed(lambda: new.run("report"))


def _logs(both, folder, sessions):
    _, size = write_logs(folder, sessions, "first steps")
    calls, tenants = sessions * CALLS_A_SESSION, count()

    def first(served):
        return _import(served, folder, calls, "--tenant", f"tenant-{next(tenants)}")

    took = in_turns(**{name: partial(first, served) for name, served in both.items()})
    yield _against_release(f"import of {calls:,} calls in {size / 1e6:,.0f} MB of logs", took, at_most=1 / 3)
    for served in both.values():
        _import(served, folder, calls)
    took = in_turns(**{name: partial(_import, served, folder, 0) for name, served in both.items()})
    yield _against_release("the same folder again", took, at_most=1 / 4)


def _file(both, file, calls):
    def imported(served, seeds):
        write_calls(file, generated_calls(calls, next(seeds)))
        return _import(served, file, calls)

    took = in_turns(**{name: partial(imported, served, count()) for name, served in both.items()})
    return _against_release(f"import of a file of {calls:,} calls", took, at_most=1.05)


def _import(served, path, new_calls, *options):
    replies = []
    seconds = timed(lambda: replies.append(served.json("import_usage", path, *options)))
    assert (replies[0]["accepted"], replies[0]["updated"]) == (new_calls, 0)
    return seconds
