"""Batches of 500 calls from 4 clients, in turns with the first release."""

import json
from contextlib import ExitStack
from itertools import count

from tests.benchmarks.harness import Figure, batches, generated_calls, in_turns, installation, release
from tests.benchmarks.load import seconds_to_post

BATCH = 500


def run(scale):
    calls = max(int(20_000 * scale), BATCH)
    with ExitStack() as stack:
        now = _poster(stack, installation(), calls)
        then = _poster(stack, stack.enter_context(release("0.1.0")), calls)
        now(), then()
        rates = in_turns(7, now=now, then=then)
    yield Figure(f"POST /api/calls, {BATCH} at once", rates["now"], "calls/s", rates["then"], "0.1.0", at_least=1)


def _poster(stack, served, calls):
    key, seeds = served.key("ingest"), count()
    url = stack.enter_context(served.serve()).url

    def rate():
        bodies = [json.dumps(batch).encode() for batch in batches(generated_calls(calls, next(seeds)), BATCH)]
        return calls / seconds_to_post(f"{url}/api/calls", key, bodies)

    return rate
