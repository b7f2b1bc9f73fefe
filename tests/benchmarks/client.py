"""What the client adds to a call with a 10 KB prompt that the provider answers in 50 ms, without budgets."""

import asyncio
import multiprocessing
import os
import statistics
from contextlib import contextmanager
from functools import partial

from anthropic import Anthropic
from langchain_openai import ChatOpenAI
from openai import AsyncOpenAI, OpenAI

from costtracker_client import Tracker
from costtracker_client.langchain import CostCallback, callback
from tests.benchmarks.harness import Figure, installation, timed
from tests.client.clouds import GEMINI, PROFILE, Clouds
from tests.client.standins import Turn
from usage.models import Call

CALLS = 200
PROMPT = ("Assess the risk of this deal. " * 400)[:10_240]
MESSAGES = [{"role": "user", "content": PROMPT}]


def run(scale):
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    repeats = max(int(CALLS * scale), 10)
    with installation().serve() as server, slow_provider() as provider, asyncio.Runner() as runner:
        tracker = Tracker(server.url, installation().key("ingest"))
        made = 0
        for name, time_bare, time_metered in _comparisons(tracker, provider, runner):
            with tracker.context(tenant="acme", skill_id="review"):
                # In turns, so that the machine's drift falls on both. The first pair warms up.
                pairs = [(time_bare(), time_metered()) for _ in range(repeats + 1)][1:]
            made += repeats + 1
            without, with_client = (1000 * statistics.median(times) for times in zip(*pairs, strict=True))
            yield Figure(name, with_client, "ms", without, "bare", at_most=1.02)
        assert tracker.flush(60)
    assert Call.objects.filter(cost_usd__gt=0).count() == made


@contextmanager
def slow_provider():
    """In a process of its own. Here it would share the interpreter's lock, and its work would count as the client's."""
    forking = multiprocessing.get_context("fork")
    provider, urls, done = Clouds(Turn(seconds=0.05)), forking.SimpleQueue(), forking.Event()

    def serve():
        with provider:
            urls.put(provider.url)
            done.wait()

    forking.Process(target=serve, daemon=True).start()
    provider.url = urls.get()
    yield provider
    done.set()


def _comparisons(tracker, provider, runner):
    """Wrapping comes last, since it leaves a change in some SDKs' classes that the bare calls would pay for."""
    styles = _styles(provider, runner)
    for name, (call, new_client) in styles.items():
        bare, metered = partial(call, new_client()), partial(call, new_client())
        yield f"{name}, instrumented", partial(timed, bare), partial(_timed_instrumented, tracker, metered)
    model = ChatOpenAI(model="gpt-4o-mini", base_url=f"{provider.url}/v1", api_key="none")
    invoke = partial(model.invoke, PROMPT)
    time_bare = partial(_timed_without_follower, invoke)
    yield "LangChain call, instrumented", time_bare, partial(_timed_instrumented, tracker, invoke)
    with_callback = partial(invoke, {"callbacks": [CostCallback(tracker)]})
    yield "LangChain call, with the callback", time_bare, partial(timed, with_callback)
    for name, (call, new_client) in styles.items():
        bare, metered = partial(call, new_client()), partial(call, tracker.wrap(new_client()))
        yield f"{name}, wrapped", partial(timed, bare), partial(timed, metered)


def _styles(provider, runner):
    chat = {"model": "gpt-4o-mini", "messages": MESSAGES}
    message = {"model": "claude-haiku-4-5", "messages": MESSAGES, "max_tokens": 300}
    content = {"model": GEMINI, "contents": PROMPT}
    converse = {"modelId": PROFILE, "messages": [{"role": "user", "content": [{"text": PROMPT}]}]}

    async def async_stream(client):
        return [chunk async for chunk in await client.chat.completions.create(**chat, stream=True)]

    openai = partial(OpenAI, base_url=f"{provider.url}/v1", api_key="none")
    async_openai = partial(AsyncOpenAI, **openai.keywords)
    anthropic = partial(Anthropic, base_url=provider.url, api_key="none")
    return {
        "OpenAI call": (lambda client: client.chat.completions.create(**chat), openai),
        "OpenAI stream": (lambda client: list(client.chat.completions.create(**chat, stream=True)), openai),
        "OpenAI async stream": (lambda client: runner.run(async_stream(client)), async_openai),
        "Anthropic call": (lambda client: client.messages.create(**message), anthropic),
        "Anthropic stream": (lambda client: list(client.messages.create(**message, stream=True)), anthropic),
        "Gemini call": (lambda client: client.models.generate_content(**content), provider.gemini),
        "Gemini stream": (lambda client: list(client.models.generate_content_stream(**content)), provider.gemini),
        "Bedrock call": (lambda client: client.converse(**converse), provider.bedrock),
        "Bedrock stream": (lambda client: list(client.converse_stream(**converse)["stream"]), provider.bedrock),
    }


def _timed_instrumented(tracker, call):
    tracker.instrument()
    seconds = timed(call)
    tracker.uninstrument()
    return seconds


def _timed_without_follower(call):
    """The baseline must not pay for the handler that importing the client adds to every run."""
    token = callback.follower.set(None)
    seconds = timed(call)
    callback.follower.reset(token)
    return seconds
