"""A made-up company's day: which skills ran, and what each call used."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from random import Random
from typing import Any

from usage.period import midnight

Record = dict[str, Any]

HAIKU, SONNET, OPUS = "claude-haiku-4-5", "claude-sonnet-4-5", "claude-opus-4-5"
# The story that the dashboards should tell: this many days ago, one skill moved to a more expensive model.
UPGRADE_AGE = 12
# And this many days ago, one user exported every document within an hour.
BURST_AGE, BURST_HOUR, BURST_RUNS = 2, 14, 100
BURST_TENANT, BURST_USER = "acme", 42
TEAMS = ("sales", "support", "legal", "research")


@dataclass
class DemoRun:
    random: Random
    tenant: str
    skill: str
    id: str
    clock: datetime
    age: int
    case: int | None = None
    calls: int = 0
    user: int = 0
    feature: str = "app"

    def call(self, phase: str, step: str, model: str, tokens_in: int, tokens_out: int, **more: Any) -> Record:
        """Token counts vary by a few percent around those given."""
        self.calls += 1
        latency = int(400 + tokens_out * self.random.uniform(8, 14))
        self.clock += timedelta(milliseconds=latency + 200)
        tokens_in, tokens_out = (int(tokens * self.random.uniform(0.97, 1.03)) for tokens in (tokens_in, tokens_out))
        cache = {name: more.pop(name, 0) for name in ("read", "write")}
        user = self.case % 97 if self.case else self.user
        return {
            "id": f"{self.id}-{self.calls}",
            "tenant": self.tenant,
            "calledAt": self.clock,
            "model": model,
            "skillId": self.skill,
            "runId": self.id,
            "phase": phase,
            "stepName": step,
            "caseId": self.case and f"case-{self.case}",
            "userId": f"user-{user}",
            "tags": {
                "environment": "staging" if user % 12 == 0 else "prod",
                "team": TEAMS[user % len(TEAMS)],
                "feature": self.feature,
            },
            "latencyMs": latency,
            "promptChars": tokens_in * 4,
            "responseChars": tokens_out * 4,
            "metadata": {"generated": True},
            "response": _response(model, tokens_in, tokens_out, **cache),
            **more,
        }


def _response(model: str, tokens_in: int, tokens_out: int, read: int, write: int) -> Record:
    if model.startswith("claude"):
        usage = {"cache_read_input_tokens": read, "cache_creation_input_tokens": write, "output_tokens": tokens_out}
        return {"model": model, "usage": {"input_tokens": tokens_in - read - write, **usage}}
    if model.startswith("gemini"):
        return {
            "modelVersion": model,
            "usageMetadata": {"promptTokenCount": tokens_in, "candidatesTokenCount": tokens_out},
        }
    counts = {"prompt_tokens": tokens_in, "completion_tokens": tokens_out}
    return {"model": model, "usage": {**counts, "prompt_tokens_details": {"cached_tokens": read}}}


def _summary(*sections: Record) -> Record:
    system = {"role": "system", "chars": 2400}
    chars = sum(section["chars"] for section in (system, *sections))
    return {"sections": [system, *({"role": "user", **section} for section in sections)], "estimatedTokens": chars // 4}


def deal_risk_review(run: DemoRun) -> Iterator[Record]:
    """About 83K tokens, because raw records and whole transcripts go into the prompt."""
    deals = {"name": "deal_data", "chars": 214_000, "hasSourceData": True, "hasRawJson": True}
    calls = {"name": "call_transcripts", "chars": 72_000, "hasTranscript": True}
    yield run.call("classify", "pick-deals", SONNET, 7_600, 500)
    yield run.call("synthesize", "assess-risk", SONNET, 72_000, 2_900, payloadSummary=_summary(deals, calls))


def pipeline_hygiene(run: DemoRun) -> Iterator[Record]:
    """8-10K tokens, because the figures are computed first."""
    summary = _summary({"name": "computed_summary", "chars": 14_000})
    yield run.call("classify", "find-stale-deals", "deepseek-v4-flash", 3_300, 500)
    yield run.call("synthesize", "write-report", SONNET, 4_200, 900, payloadSummary=summary)


def support_triage(run: DemoRun) -> Iterator[Record]:
    """Cases, prompt caching, the app's own cache, and now and then a retry."""
    run.feature = "inbox"
    run.case = run.clock.toordinal() % 1000 * 10 + run.random.randrange(25)
    repeated = run.random.random() < 0.1
    status = "cacheHit" if repeated else "ok"
    yield run.call("classify", "route", "gpt-4o-mini", 1_400, 20, status=status, provider="azure")
    model = OPUS if run.age < UPGRADE_AGE and run.tenant == "acme" else HAIKU
    for turn in range(run.random.randint(1, 3)):
        cache = {"read": 6_000} if turn or run.random.random() < 0.7 else {"write": 6_000}
        request = f"{run.id}-turn-{turn}"
        if run.random.random() < 0.04:
            yield run.call("answer", "draft-reply", model, 7_500, 60, requestId=request, status="aborted", **cache)
        yield run.call("answer", "draft-reply", model, 7_500 + 600 * turn, 420, requestId=request, **cache)


def document_search(run: DemoRun) -> Iterator[Record]:
    run.feature = "search"
    yield run.call("retrieve", "embed-query", "text-embedding-3-small", 60, 0)
    yield run.call("answer", "summarise", "gemini-2.5-flash", run.random.randint(6_000, 16_000), 700)


def contract_review(run: DemoRun) -> Iterator[Record]:
    """One of its models is self-hosted, and has no price until an admin adds one."""
    yield run.call("extract", "find-clauses", "contract-tuned-8b", 9_000, 800, provider="self-hosted")
    yield run.call("synthesize", "compare-terms", "gpt-5", run.random.randint(8_000, 14_000), 1_800, read=4_096)


def research_agent(run: DemoRun) -> Iterator[Record]:
    """A tool loop that now and then loses its way, and sends its whole history again on every turn."""
    lost = run.id.endswith("-1") and run.clock.toordinal() % 5 == 0
    for turn in range(run.random.randint(28, 34) if lost else run.random.randint(2, 3)):
        yield run.call("research", "use-tool", "gpt-5-mini", int(2_000 * 1.09**turn), 250, provider="azure")


def burst(day: date, age: int) -> Iterator[Record]:
    for number in range(BURST_RUNS):
        run_id = f"export-{day:%Y%m%d}-{number + 1}"
        start = midnight(day) + timedelta(hours=BURST_HOUR, minutes=5, seconds=25 * number)
        run = DemoRun(Random(run_id), BURST_TENANT, "document-export", run_id, start, age)
        run.user, run.feature = BURST_USER, "export"
        yield run.call("export", "summarise", SONNET, 22_000, 900)


# Runs on an average working day.
TENANTS: dict[str, dict[Callable[[DemoRun], Iterator[Record]], int]] = {
    "acme": {deal_risk_review: 4, pipeline_hygiene: 10, support_triage: 30, document_search: 12},
    "globex": {pipeline_hygiene: 6, support_triage: 18, contract_review: 5},
    "initech": {support_triage: 6, document_search: 15, research_agent: 3},
}


def calls_on(day: date, age: int) -> Iterator[Record]:
    for tenant, skills in TENANTS.items():
        for skill, usual in skills.items():
            name = skill.__name__.replace("_", "-")
            random = Random(f"{day} {tenant} {name}")
            runs = max(round(usual * random.lognormvariate(0, 0.15) * (0.4 if day.weekday() > 4 else 1)), 1)
            for number in range(runs):
                start = midnight(day) + timedelta(hours=23.9 * (number + random.random()) / runs)
                run_id = f"{name}-{day:%Y%m%d}-{number + 1}"
                user = Random(f"user of {tenant} {run_id}").randrange(97)
                yield from skill(DemoRun(Random(f"{tenant} {run_id}"), tenant, name, run_id, start, age, user=user))
    if age == BURST_AGE:
        yield from burst(day, age)
