"""What the client adds to a call with a 10 KB prompt that the provider answers in 50 ms, without budgets."""

import statistics
from functools import partial

from anthropic import Anthropic
from langchain_openai import ChatOpenAI
from openai import OpenAI

from costtracker_client import Tracker
from costtracker_client.langchain import CostCallback, callback
from tests.benchmarks.harness import Figure, installation, timed
from tests.client.standins import Provider, Turn
from usage.models import Call

CALLS = 200
PROMPT = ("Assess the risk of this deal. " * 400)[:10_240]
MESSAGES = [{"role": "user", "content": PROMPT}]


def run(scale):
    repeats = max(int(CALLS * scale), 10)
    with installation().serve() as server, Provider(Turn(seconds=0.05)) as provider:
        tracker = Tracker(server.url, installation().key("ingest"))
        styles = _styles(tracker, provider.url)
        for name, (bare, metered) in styles.items():
            with tracker.context(tenant="acme", skill_id="review"):
                # In turns, so that the machine's drift falls on both. The first pair warms up.
                pairs = [(timed(bare), timed(metered)) for _ in range(repeats + 1)][1:]
            without, with_client = (1000 * statistics.median(times) for times in zip(*pairs, strict=True))
            yield Figure(f"{name}, metered", with_client, "ms", without, "bare", at_most=1.02)
        assert tracker.flush(60)
    assert Call.objects.filter(cost_usd__gt=0).count() == len(styles) * (repeats + 1)


def _styles(tracker, url):
    def chat(client):
        client.chat.completions.create(model="gpt-4o-mini", messages=MESSAGES)

    def stream(client):
        list(client.chat.completions.create(model="gpt-4o-mini", messages=MESSAGES, stream=True))

    def message(client):
        client.messages.create(model="claude-haiku-4-5", messages=MESSAGES, max_tokens=300)

    def both(call, client):
        return partial(call, client()), partial(call, tracker.wrap(client()))

    openai = partial(OpenAI, base_url=f"{url}/v1", api_key="none")
    model = ChatOpenAI(model="gpt-4o-mini", base_url=f"{url}/v1", api_key="none")
    return {
        "OpenAI call": both(chat, openai),
        "OpenAI stream": both(stream, openai),
        "Anthropic call": both(message, partial(Anthropic, base_url=url, api_key="none")),
        "LangChain call": (
            partial(_without_follower, model),
            partial(model.invoke, PROMPT, {"callbacks": [CostCallback(tracker)]}),
        ),
    }


def _without_follower(model):
    """The baseline must not pay for the handler that importing the client adds to every run."""
    token = callback.follower.set(None)
    model.invoke(PROMPT)
    callback.follower.reset(token)
