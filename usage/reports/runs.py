from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime
from decimal import Decimal

from django.db.models import F, QuerySet

from usage.access import Whose, rows_of
from usage.models import Call, Run, Tenant
from usage.period import Period
from usage.replies import Reply
from usage.reports.totals import CALL_SUMS, Row, Share, breakdown, total_of


class RunUsage(Reply):
    calls: int
    unpriced_calls: int
    total_tokens: int
    input_tokens: int
    output_tokens: int
    estimated_cost_usd: Decimal
    by_provider: dict[str, Share]
    by_phase: dict[str, Share]
    by_skill: dict[str, Share]


class RunReport(Reply):
    run_id: str
    skill_id: str | None
    timestamp: datetime
    token_usage: RunUsage


def runs_begun(period: Period, tenant: Whose) -> QuerySet[Run]:
    runs = Run.objects.filter(started_at__gte=period.start, started_at__lt=period.end)
    return rows_of(runs, tenant)


def unpriced_runs(period: Period, tenant: Whose) -> QuerySet[Run]:
    """The runs that began in the period and have no priced call. A cost per run leaves them out."""
    return runs_begun(period, tenant).filter(unpriced_calls=F("calls"))


def run_reports(tenant: Tenant, runs: Sequence[Run]) -> list[RunReport]:
    parts = defaultdict(list)
    for row in _parts(tenant, [run.run_id for run in runs]):
        parts[row["run_id"], row["skill_id"]].append(row)
    return [_report(run, parts[run.run_id, run.skill_id]) for run in runs]


def whole_run(tenant: Tenant, run_id: str, skill_id: str | None = None) -> RunReport | None:
    """All the calls with this run id, under the skill that began it; or only those of one skill."""
    runs = Run.objects.filter(tenant=tenant, run_id=run_id)
    runs = runs.filter(skill_id=skill_id) if skill_id else runs
    first = min(runs, key=lambda run: (run.started_at, run.skill_id), default=None)
    if first is None:
        return None
    return _report(first, [row for row in _parts(tenant, [run_id]) if skill_id in (None, row["skill_id"])])


def _parts(tenant: Tenant, run_ids: list[str]) -> list[Row]:
    calls = Call.objects.filter(tenant=tenant, run_id__in=run_ids)
    return list(calls.values("run_id", "skill_id", "provider", "phase").annotate(**CALL_SUMS))


def _report(run: Run, rows: list[Row]) -> RunReport:
    total = total_of(rows)
    usage = RunUsage(
        calls=total.calls,
        unpriced_calls=total.unpriced_calls,
        total_tokens=total.total_tokens,
        input_tokens=total.input_tokens,
        output_tokens=total.output_tokens,
        estimated_cost_usd=total.cost_usd,
        by_provider=breakdown(rows, "provider"),
        by_phase=breakdown(rows, "phase"),
        by_skill=breakdown(rows, "skill_id"),
    )
    return RunReport(run.run_id, run.skill_id or None, run.started_at, usage)
