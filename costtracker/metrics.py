"""`/metrics` for Prometheus. It reads totals only, and the number of its series has a bound."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from django.db.models import Count, Sum
from django.http import HttpResponse
from drf_spectacular.utils import extend_schema
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.exposition import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from rest_framework.request import Request

from costtracker.status.report import current_status
from usage.access import Reach, rows_of
from usage.alerts.rights import alerts_within
from usage.api.base import ApiView
from usage.budgets.overview import fullest_first
from usage.budgets.standings import standings_of
from usage.models import Alert, MonthlySpend
from usage.models.alerts import Severity
from usage.period import today
from usage.reports.totals import OTHER

MOST_SERIES = 200
"""For each metric. The tenants and models beyond it are added up, and the emptiest budgets are left out."""


class MetricsView(ApiView):
    @extend_schema(summary="Spend, budgets and the status checks, for Prometheus", responses={(200, "text/plain"): str})
    def get(self, request: Request) -> HttpResponse:
        return HttpResponse(generate_latest(_Ledger(self.reach)), content_type=CONTENT_TYPE_PLAIN_0_0_4)


@dataclass
class _Ledger:
    reach: Reach

    def collect(self) -> Iterator[GaugeMetricFamily]:
        tenants = self._this_month("tenant__slug")
        spend = [(*labels, cost) for *labels, cost, _ in tenants]
        yield _gauge("spend_usd", "What this month's priced calls have cost.", ["tenant"], spend)
        unpriced = [(*labels, calls) for *labels, _, calls in tenants]
        yield _gauge("unpriced_calls", "This month's calls that the spend leaves out.", ["tenant"], unpriced)
        models = [row[:-1] for row in self._this_month("provider", "model")]
        yield _gauge("model_spend_usd", "The same spend, by model as reported.", ["provider", "model"], models)
        labels = ["budget", "tenant", "period", "unit", "name"]
        yield _gauge("budget_used_ratio", "A budget's use against its limit.", labels, self._budgets())
        yield _gauge("open_alerts", "Alerts that nobody has acknowledged.", ["severity"], self._alerts())
        if not self.reach.is_limited:
            checks = [(check.name, check.ok) for check in current_status().checks]
            yield _gauge("check_ok", "1 if this check of `costtracker status` passes.", ["check"], checks)

    def _this_month(self, *labels: str) -> list[tuple[object, ...]]:
        spend = rows_of(MonthlySpend.objects.filter(month=today().replace(day=1)), self.reach).values_list(*labels)
        rows = list(spend.annotate(cost=Sum("cost_usd"), unpriced=Sum("unpriced_calls")).order_by("-cost", *labels))
        if len(rows) <= MOST_SERIES:
            return rows
        named = [row for row in rows if row[0] != OTHER][: MOST_SERIES - 1]
        rest = [sum(row[place] for row in rows) - sum(row[place] for row in named) for place in (-2, -1)]
        return [*named, (*[OTHER] * len(labels), *rest)]

    def _budgets(self) -> list[tuple[object, ...]]:
        rows: list[tuple[object, ...]] = []
        for each in fullest_first(standings_of(self.reach.ids)):
            if each.tenant_id in self.reach and each.is_measured and each.per_usd and each.limit is not None:
                labels = (each.budget.pk, each.tenant, each.budget.period, each.budget.unit, each.name)
                rows.append((*labels, each.used / each.limit if each.limit else 1))
        return rows[:MOST_SERIES]

    def _alerts(self) -> list[tuple[object, ...]]:
        alerts = alerts_within(Alert.objects.filter(acknowledged_at=None), self.reach)
        counts = dict(alerts.values_list("severity").annotate(Count("id")))
        return [(severity, counts.get(severity, 0)) for severity in Severity.values]


def _gauge(name: str, about: str, labels: Sequence[str], rows: Sequence[Sequence[Any]]) -> GaugeMetricFamily:
    """Each row has the labels' values, and then the figure."""
    gauge = GaugeMetricFamily(f"costtracker_{name}", about, labels=labels)
    for *values, figure in rows:
        gauge.add_metric(list(map(str, values)), float(figure))
    return gauge
