"""What the JavaScript client adds to a call with a 10 KB prompt that the provider answers in 50 ms."""

import statistics

from tests.benchmarks.client import CALLS, PROMPT, slow_provider
from tests.benchmarks.harness import Figure, installation
from tests.client_js import node
from usage.models import Budget, Call

SDKS = ("openai", "anthropic", "ai google", "ai bedrock")
PROGRAM = """
import { json } from "node:stream/consumers";
import { Tracker } from "costtracker-client";
import { all, SDKS } from "./sdks.mjs";

const { name, streams, enforceBudgets, repeats } = await json(process.stdin);
const tracker = new Tracker({ enforceBudgets });
async function timed(sdk) {
    const start = performance.now();
    await (streams ? all(sdk.stream()) : sdk.plain());
    return performance.now() - start;
}
const [bare, metered, pairs] = [await SDKS[name]({}), await SDKS[name]({ fetch: tracker.fetch }), []];
// In turns, so that the machine's drift falls on both.
for (let n = 0; n < repeats; n++) {
    pairs.push([await timed(bare), await tracker.context({ tenant: "acme" }, () => timed(metered))]);
}
console.log(JSON.stringify(pairs));
"""


def run(scale):
    if not node.has_node():
        print(f"  {node.NO_NODE}")
        return
    node.build()
    repeats = max(int(CALLS * scale), 10)
    styles = [(name, streams, False) for name in SDKS for streams in (False, True)] + [("openai", False, True)]
    Budget.objects.create(hard_limit=10**6)
    with installation().serve() as server, slow_provider() as provider:
        keys = {"COSTTRACKER_URL": server.url, "COSTTRACKER_API_KEY": installation().key("ingest")}
        environment = {**keys, "PROVIDER_URL": provider.url, "PROMPT": PROMPT}
        for name, streams, enforces in styles:
            given = {"name": name, "streams": streams, "enforceBudgets": enforces, "repeats": repeats}
            pairs = node.run_module(PROGRAM, environment, given=given).value
            bare, metered = (statistics.median(times) for times in zip(*pairs, strict=True))
            title = f"{name}, {'stream' if streams else 'call'}{', with enforceBudgets' * enforces}"
            yield Figure(title, metered, "ms", bare, "bare", at_most=None if enforces else 1.03)
    assert Call.objects.filter(cost_usd__gt=0).count() == repeats * len(styles)
