"""The real SDKs through the client's `fetch`, against a stand-in provider and into a real server."""

from decimal import Decimal

import pytest
import requests

from tests.client.app import CLAUDE_COST, GPT_COST
from tests.client.standins import ANSWER, Turn
from tests.otlp import building

# Per million tokens: 600 fresh at $0.30, 400 cached at $0.03, 200 out at $2.50.
GEMINI_COST = Decimal("0.000692")
# 1,000 in at $1.10 and 200 out at $5.50, which is a regional profile's rate.
BEDROCK_COST = Decimal("0.0022")
COSTS = {
    "openai": ("openai", GPT_COST),
    "openai responses": ("openai", GPT_COST),
    "anthropic": ("anthropic", CLAUDE_COST),
    "ai openai": ("openai", GPT_COST),
    "ai openai chat": ("openai", GPT_COST),
    "ai azure": ("azure", GPT_COST),
    "ai anthropic": ("anthropic", CLAUDE_COST),
    "ai google": ("google", GEMINI_COST),
    "ai bedrock": ("aws", BEDROCK_COST),
}
each_sdk = pytest.mark.parametrize("sdk", COSTS)


@each_sdk
def test_a_plain_and_a_streamed_call_are_priced_and_the_app_sees_what_it_would_have(app, js, sdk):
    run = js(
        """
        const [metered, bare] = [await SDKS[given]({ fetch }), await SDKS[given]({})];
        const streams = [await all(metered.stream()), await all(bare.stream())];
        return [await metered.plain(), streams.map((events) => JSON.stringify(events).replace(/id-\\w+/g, ""))];
        """,
        sdk,
    )
    text, (metered, bare) = run.value
    assert (text, metered, run.log) == (ANSWER, bare, "")
    assert app.column("provider", "costUsd", "status", "promptChars") == [(*COSTS[sdk], "ok", 18)] * 2
    assert app.column("responseId", "responseChars") == [(app.provider.ids[n], len(ANSWER)) for n in (0, 2)]


@each_sdk
def test_a_retry_is_recorded_as_a_second_attempt_at_one_request(app, js, sdk):
    app.provider.will(Turn(500))
    js("const sdk = await SDKS[given]({ fetch }); await sdk.plain(); await sdk.plain();", sdk)
    assert app.column("status", "metadata") == [("error", {"error": "HTTP 500"}), ("ok", None), ("ok", None)]
    assert app.requests_made() == [0, 0, 1]


@each_sdk
@pytest.mark.parametrize(("then", "status"), [("end", "aborted"), ("break", "error")])
def test_a_stream_that_is_cut_short_is_recorded_and_fails_as_it_would_have(app, js, sdk, then, status):
    app.provider.usual = Turn(stops_after=1, then=then)
    run = js(
        """
        const outcome = (sdk) => all(sdk.stream()).then((events) => events.length, (error) => error.message);
        const [metered, bare] = [await SDKS[given]({ fetch, maxRetries: 0 }), await SDKS[given]({ maxRetries: 0 })];
        return [await outcome(metered), await outcome(bare)];
        """,
        sdk,
    )
    assert (run.value[0], app.column("status")) == (run.value[1], [status])


@pytest.mark.parametrize(("sdk", "tokens_in"), [("openai", None), ("anthropic", 1000), ("ai anthropic", 1000)])
@pytest.mark.parametrize("leave", ["break", "controller.abort()"])
def test_a_stream_that_the_app_leaves_is_aborted_with_the_usage_so_far(app, js, sdk, tokens_in, leave):
    app.provider.will(Turn(stops_after=3 if "anthropic" in sdk else 1))
    js(
        f"""
        const controller = new AbortController();
        try {{
            for await (const _ of (await SDKS[given]({{ fetch }})).stream({{ signal: controller.signal }})) {leave};
        }} catch {{}}
        controller.abort();
        """,
        sdk,
    )
    assert [(call["status"], call["usage"] and call["usage"]["inputTokens"]) for call in app.calls()] == [
        ("aborted", tokens_in)
    ]


def test_an_app_that_leaves_a_stream_at_the_answers_end_loses_no_usage(app, js):
    app.provider.will(Turn(gaps=0.1))
    js("""
        for await (const chunk of (await SDKS.openai({ fetch })).stream()) if (chunk.choices[0].finish_reason) break;
        await tracker.flush(60_000);
        process.exit();
    """)
    assert app.column("status", "costUsd") == [("ok", GPT_COST)]


def test_a_response_that_the_app_never_reads_is_recorded(app, js):
    js("""
        const request = { model: "gpt-4o-mini", messages: [] };
        const { completions } = (await openai({ fetch })).chat;
        await completions.create({ ...request, stream: true });
        await completions.create(request).asResponse();
    """)
    assert app.column("costUsd") == [GPT_COST] * 2


def test_an_attempt_that_times_out_is_aborted_and_one_that_cannot_connect_is_an_error(app, js, closed_url):
    app.provider.will(Turn(hangs=True))
    run = js(
        """
        const failure = (sdk) => sdk.plain().catch((error) => error.message);
        const slow = await SDKS.openai({ fetch, timeout: 1000, maxRetries: 0 });
        return [await failure(slow), await failure(await SDKS.openai({ fetch, baseURL: given, maxRetries: 0 }))];
        """,
        closed_url,
    )
    assert run.value == ["Request timed out.", "Connection error."]
    assert app.column("status", "metadata") == [
        ("aborted", {"error": "AbortError"}),
        ("error", {"error": "ECONNREFUSED"}),
    ]


def test_an_app_that_asks_for_a_streams_usage_gets_it(app, js):
    run = js("""
        const request = { model: "gpt-4o-mini", messages: [], stream: true, stream_options: { include_usage: true } };
        return (await all(await (await openai({ fetch })).chat.completions.create(request))).at(-1).usage.total_tokens;
    """)
    assert (run.value, app.column("costUsd")) == (1200, [GPT_COST])


def test_a_server_that_refuses_to_be_asked_for_usage_is_asked_without_and_only_once(app, js):
    app.provider.will(Turn(400, error="Unknown parameter: stream_options"))
    run = js(
        "const sdk = await SDKS.openai({ fetch });"
        "return [(await all(sdk.stream())).length, (await all(sdk.stream())).length];"
    )
    assert (run.value, ["stream_options" in request for request in app.provider.requests]) == (
        [3, 3],
        [True, False, False],
    )
    assert app.column("status", "costUsd") == [("ok", None)] * 2


@pytest.mark.parametrize(
    "turn", [Turn(framing="gzip"), Turn(framing="length"), Turn(stream_type="text/plain"), Turn(running_totals=True)]
)
def test_a_stream_is_read_however_it_is_sent(app, js, turn):
    app.provider.will(turn)
    run = js("return (await all((await SDKS.openai({ fetch })).stream())).length;")
    assert (run.value, app.column("costUsd")) == (3, [GPT_COST])


def test_embeddings_and_uploads_are_recorded_and_free_requests_pass_untouched(app, js):
    run = js("""
        const client = await openai({ fetch });
        await client.embeddings.create({ model: "text-embedding-3-small", input: PROMPT, encoding_format: "float" });
        const form = new FormData();
        form.set("model", "whisper-1");
        await fetch(`${process.env.PROVIDER_URL}/v1/audio/transcriptions`, { method: "POST", body: form });
        await client.models.list();
        const [init, response] = [{ method: "POST", body: "{}" }, new Response()];
        const spy = new Tracker({ fetch: async (_, passed) => passed === init && response });
        const free = ["v1/messages/count_tokens", "v1/files", "v1/threads/t/messages", "surveys/1/responses"];
        return Promise.all(free.map(async (path) => (await spy.fetch(`http://127.0.0.1/${path}`, init)) === response));
    """)
    # 1,000 tokens at $0.02 a million, and 90 seconds at $0.006 a minute.
    assert (run.value, app.column("costUsd")) == ([True] * 4, [Decimal("0.00002"), Decimal("0.009")])


def test_contexts_nest_and_follow_awaits_and_parallel_requests(app, js):
    run = js("""
        const sdk = await SDKS["ai openai"]({ fetch });
        const work = (userId, ms) => tracker.context({ userId, tags: { team: userId }, runId: null }, async () => {
            await sleep(ms);
            await all(sdk.stream());
        });
        const outer = { skillId: "triage", runId: 7n, tags: { beta: true, ["k".repeat(51)]: 1 }, user: "mistyped" };
        await tracker.context(outer, () => Promise.all([work("a", 300), work("b", 0)]));
        await tracker.context({ caseId: "c".repeat(300), parts: { question: "private" }, truncated: true }, sdk.plain);
    """)
    *parallel, last = app.calls()
    assert sorted((call["userId"], call["skillId"], call["runId"], call["tags"]["team"]) for call in parallel) == [
        ("a", "triage", "7", "a"),
        ("b", "triage", "7", "b"),
    ]
    assert (parallel[0]["tags"]["beta"], last["userId"], len(last["caseId"]), last["truncated"]) == (
        "true",
        None,
        200,
        True,
    )
    assert [(part.get("name"), part["chars"]) for part in last["payloadSummary"]["sections"]] == [
        ("question", 7),
        (None, 11),
    ]
    assert ("ignored the label user" in run.log, "left out the tag" in run.log) == (True, True)


def test_a_call_that_opentelemetry_also_reports_counts_once(app, js):
    js("await all((await SDKS.openai({ fetch })).stream());")
    span = building.chat(1, 1000, 200, {"tenant.id": app.tenant}, response=app.provider.ids[0])
    sent = requests.post(
        f"{app.live.url}/v1/traces", json=building.traces(span), headers={"Authorization": f"Bearer {app.live.key}"}
    )
    assert (sent.json(), app.api("GET", "calls", params={"tenant": app.tenant, "source": "otlp"})["results"]) == (
        {},
        [],
    )
    assert app.column("costUsd") == [GPT_COST]
