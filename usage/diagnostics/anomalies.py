"""The runs that pass a threshold, or are far above the others of their skill."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from decimal import Decimal
from functools import reduce
from math import isqrt
from operator import or_
from typing import Any, Literal, NamedTuple, get_args

from django.db.models import BigIntegerField, Case, Count, DecimalField, F, Q, QuerySet, Sum, Value, When
from django.db.models.expressions import RawSQL
from django.db.models.functions import Cast

from usage import exactjson
from usage.access import Reach, Whose, rows_of
from usage.diagnostics.runs import payload_summaries
from usage.diagnostics.thresholds import in_force
from usage.errors import BadInput, shown
from usage.formatting import dollars_beside, exact_dollars, grouped
from usage.models import Run, Tenant
from usage.period import Period
from usage.replies import Reply
from usage.reports.runs import runs_begun
from usage.reports.totals import per

Reason = Literal["aboveSkillAverage", "callTokens", "runTokens", "runCost"]
REASONS = get_args(Reason)
NEWEST_FIRST = ("-started_at", "-id")
DEVIATIONS = 2
LEAST_OTHER_RUNS = 5
MOST_LARGE_SKILLS = 20

Skill = tuple[int, str]
"""A tenant's id and a skill's id."""


class Anomaly(Reply):
    skill_id: str | None
    run_id: str
    timestamp: datetime
    total_tokens: int
    cost_usd: Decimal | None
    """Null if none of its calls has a cost."""
    unpriced_calls: int
    skill_avg_tokens: Decimal | None
    """The mean of the skill's other runs in the period."""
    severity: Literal["warning", "critical"]
    reasons: list[Reason]
    explanations: list[str]
    payload_summary: dict[str, Any] | None
    """The payload summary of the run's largest call that has one."""


class Finding(NamedTuple):
    reason: Reason
    explanation: str
    critical: bool = False


class LargeSkill(NamedTuple):
    tenant_id: int
    skill_id: str
    runs_above: int
    runs: int
    mean_tokens: Decimal | None


class Sample(NamedTuple):
    """The tokens of some runs. All arithmetic is in whole numbers, so a run exactly at the limit is not above it."""

    runs: int = 0
    total: int = 0
    squares: int = 0

    def without(self, tokens: int) -> "Sample":
        return Sample(max(self.runs - 1, 0), self.total - tokens, self.squares - tokens**2)

    @property
    def mean(self) -> Decimal | None:
        return per(self.total, self.runs, Decimal("0.01"))

    @property
    def deviation(self) -> Decimal:
        return (Decimal(self._scatter) / (self.runs * (self.runs - 1))).sqrt()

    @property
    def cutoff(self) -> int | None:
        """The most tokens that one of these runs can have without standing out from the others.

        This is `x - mean(others) > DEVIATIONS * stdev(others)` solved for x, so that one figure serves for all.
        """
        others, factor = self.runs - 1, DEVIATIONS**2
        if others < LEAST_OTHER_RUNS:
            return None
        margin = isqrt(factor * others**2 * self._scatter // (self.runs * (others - 1) + factor * others))
        return (self.total + margin) // self.runs

    @property
    def _scatter(self) -> int:
        # A run can grow after the sample was read, and `without` could then make this negative.
        return max(self.runs * self.squares - self.total**2, 0)


class AnomalySearch:
    """Take a page of `runs` in the order NEWEST_FIRST, and give it to `describe`."""

    def __init__(self, tenant: Whose, period: Period, reason: str | None, skill_id: str | None) -> None:
        if reason and reason not in REASONS:
            raise BadInput(f"must be one of {', '.join(REASONS)}, not {shown(reason)}", "reason")
        runs = runs_begun(period, None).alias(tokens=F("input_tokens") + F("output_tokens"))
        if isinstance(tenant, Tenant):
            # Shown a large tenant's id, the planner would read everyone's runs and drop the others'.
            runs = runs.filter(tenant_id=RawSQL("SELECT %s::int", [tenant.id]))
        else:
            runs = rows_of(runs, tenant)
        if skill_id is not None:
            runs = runs.filter(skill_id=skill_id)
        self._thresholds = in_force(Reach.of(tenant).ids)
        conditions = self._threshold_conditions()
        self._samples, self._above = _samples(runs, reduce(or_, conditions.values()))
        conditions["aboveSkillAverage"] = self._far_above_average = self._average_condition()
        self.runs = runs.filter(conditions[reason] if reason else reduce(or_, conditions.values()))

    def large_skills(self) -> list[LargeSkill]:
        """The skills in which most runs pass a threshold. Those with the most such runs come first."""
        found = []
        for (tenant_id, skill_id), sample in self._samples.items():
            above = self._above[tenant_id, skill_id]
            if sample.runs > LEAST_OTHER_RUNS and above * 2 > sample.runs:
                found.append(LargeSkill(tenant_id, skill_id, above, sample.runs, sample.mean))
        return sorted(found, key=lambda skill: (-skill.runs_above, skill.skill_id))[:MOST_LARGE_SKILLS]

    def unusual_runs(self) -> QuerySet[Run]:
        """`runs`, without those that are ordinary for one of the `large_skills`."""
        large = [Q(tenant_id=skill.tenant_id, skill_id=skill.skill_id) for skill in self.large_skills()]
        if not large:
            return self.runs
        return self.runs.filter(~reduce(or_, large) | self._far_above_average)

    def describe(self, runs: Sequence[Run]) -> list[Anomaly]:
        summaries = payload_summaries(runs, 1)
        return [self._anomaly(run, next(iter(summaries[run.id]), None)) for run in runs]

    def _average_condition(self) -> Q:
        cutoffs = {f"{tenant} {skill}": sample.cutoff for (tenant, skill), sample in self._samples.items()}
        cutoff = RawSQL(
            "(%s::jsonb ->> (usage_run.tenant_id || ' ' || usage_run.skill_id))::bigint",
            [exactjson.dumps(cutoffs)],
            BigIntegerField(),
        )
        return Q(tokens__gt=cutoff)

    def _threshold_conditions(self) -> dict[str, Q]:
        return {
            "callTokens": Q(max_call_tokens__gt=self._threshold("call_tokens_warning")),
            "runTokens": Q(tokens__gt=self._threshold("run_tokens_warning")),
            "runCost": Q(cost_usd__gt=self._threshold("run_cost_warning")),
        }

    def _threshold(self, name: str) -> Case:
        default, overrides = self._thresholds
        own = (When(tenant_id=tenant, then=Value(getattr(values, name))) for tenant, values in overrides.items())
        return Case(*own, default=Value(getattr(default, name)))

    def _anomaly(self, run: Run, summary: dict[str, Any] | None) -> Anomaly:
        sample = self._samples.get((run.tenant_id, run.skill_id), Sample())
        others = sample if run.unpriced_calls and not run.total_tokens else sample.without(run.total_tokens)
        findings = [*_above_average(run, sample, others), *self._above_thresholds(run)]
        return Anomaly(
            skill_id=run.skill_id or None,
            run_id=run.run_id,
            timestamp=run.started_at,
            total_tokens=run.total_tokens,
            cost_usd=run.cost_usd if run.unpriced_calls < run.calls else None,
            unpriced_calls=run.unpriced_calls,
            skill_avg_tokens=others.mean,
            severity="critical" if any(finding.critical for finding in findings) else "warning",
            reasons=[finding.reason for finding in findings],
            explanations=[finding.explanation for finding in findings],
            payload_summary=summary,
        )

    def _above_thresholds(self, run: Run) -> Iterator[Finding]:
        limits = self._thresholds.of(run.tenant_id)
        yield from _above_tokens(
            "callTokens", "One call", run.max_call_tokens, limits.call_tokens_warning, limits.call_tokens_critical
        )
        yield from _above_tokens(
            "runTokens", "The run", run.total_tokens, limits.run_tokens_warning, limits.run_tokens_critical
        )
        if run.cost_usd > limits.run_cost_warning:
            cost, limit = dollars_beside(run.cost_usd, limits.run_cost_warning), exact_dollars(limits.run_cost_warning)
            yield Finding("runCost", f"The run cost {cost}, above the warning threshold of {limit}.")


def _samples(runs: QuerySet[Run], is_above: Q) -> tuple[dict[Skill, Sample], dict[Skill, int]]:
    """Each skill's sample, and how many of its runs pass a threshold. Runs of unknown usage are left out."""
    known = runs.filter(Q(tokens__gt=0) | Q(unpriced_calls=0)).values_list("tenant_id", "skill_id")
    square = Cast("tokens", DecimalField(max_digits=40, decimal_places=0)) * F("tokens")
    rows = known.annotate(count=Count("*"), total=Sum("tokens"), squares=Sum(square))
    samples, counts = {}, {}
    for tenant, skill, *sums, above in rows.annotate(above=Count("id", filter=is_above)):
        samples[tenant, skill], counts[tenant, skill] = Sample(*map(int, sums)), above
    return samples, counts


def _above_average(run: Run, sample: Sample, others: Sample) -> Iterator[Finding]:
    if sample.cutoff is None or run.total_tokens <= sample.cutoff:
        return
    used, mean = grouped(run.total_tokens), grouped(others.mean)
    peers = f"the skill's {grouped(others.runs)} other runs"
    if deviation := others.deviation:
        distance = (run.total_tokens - Decimal(others.total) / others.runs) / deviation
        text = f"{used} tokens is {distance:,.1f} standard deviations above the mean of {peers}, {mean}."
    else:
        text = f"The run used {used} tokens, where each of {peers} used {mean}."
    yield Finding("aboveSkillAverage", text)


def _above_tokens(reason: Reason, subject: str, tokens: int, warning: int, critical: int) -> Iterator[Finding]:
    if tokens > warning:
        level, limit = ("critical", critical) if tokens > critical else ("warning", warning)
        text = f"{subject} used {grouped(tokens)} tokens, above the {level} threshold of {grouped(limit)}."
        yield Finding(reason, text, tokens > critical)
