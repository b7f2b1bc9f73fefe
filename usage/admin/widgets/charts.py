"""The data and colours of the charts that usage/charts.js draws."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from itertools import groupby
from typing import Any
from zlib import crc32

from usage.admin.widgets import tables
from usage.admin.widgets.selection import Selection
from usage.admin.widgets.spend_tables import total_cost_cell
from usage.admin.widgets.tables import Column, Table
from usage.formatting import USD, in_currency
from usage.ledger.dimensions import BASE_MODEL, other_than
from usage.links import link
from usage.models import UsedModel
from usage.period import Period
from usage.prices.names import base_models
from usage.replies import NONE_KEY
from usage.reports.totals import Row, per, total_of, totals_by

MOST_SERIES = 8
MOST_DAILY_BARS = 190


@dataclass(frozen=True)
class Chart(Table):
    """Render it by including usage/widgets/chart.html with `chart`. Its rows are the CSV download."""

    drawing: Mapping[str, Any] | None = None
    """A click on a bar opens its series' `url`, with that bar's parameters from `narrowings`."""


def spend_chart(rows: Sequence[Row], selection: Selection, skill: str | None = None) -> Chart:
    """Stacked bars, from rows by day and model. A bar leads to its calls."""
    spans = _spans(selection.period)
    models = [model for model, figures in totals_by(rows, lambda row: row["model"]).items() if figures.cost_usd]
    named = models if len(models) <= MOST_SERIES else models[: MOST_SERIES - 1]
    costs: dict[str | None, dict[date, Decimal]] = defaultdict(lambda: defaultdict(Decimal))
    for row in rows:
        if row["cost"]:
            costs[row["model"] if row["model"] in named else None][row["day"]] += row["cost"]
    calls = {"tenant": selection.tenant, "skill": skill}
    series = []
    for model, own_colour in model_colours(named).items():
        url = link("admin:usage_call_changelist", **calls, model=model or NONE_KEY)
        series.append(series_of(model or NONE_KEY, _by_span(costs[model], spans), url, own_colour))
    if None in costs:
        url = link("admin:usage_call_changelist", **calls, **other_than(BASE_MODEL, named))
        series.append(series_of(f"{len(models) - len(named)} other models", _by_span(costs[None], spans), url, GREY))
    columns = [Column("Day"), Column("Model"), *map(tables.count, ("Calls", "Unpriced calls")), tables.money("Cost")]
    cells = [
        [row["day"], row["model"], row["count"], row["unpriced"], total_cost_cell(total_of([row]))] for row in rows
    ]
    title = f"{'Daily' if selection.period.length <= MOST_DAILY_BARS else 'Monthly'} spend by model"
    empty = "No priced calls in this period. Choose a longer one, or add the missing prices."
    return Chart("daily", title, columns, cells, empty, drawing=_drawing("bar", spans, series))


def cost_per_run_chart(rows: Sequence[Row], runs: Mapping[date, int], selection: Selection, skill: str) -> Chart:
    spans = _spans(selection.period)
    costs = {day: figures.cost_usd for day, figures in totals_by(rows, lambda row: row["day"]).items()}
    cells: list[list[Any]] = []
    for span in spans:
        cost, begun = _sum_within(costs, span), int(_sum_within(runs, span))
        cells.append([span.first, begun, cost, per(cost, begun)])
    url = link("admin:usage_run_changelist", tenant=selection.tenant, skill=skill)
    series = (
        [series_of("Cost per run", [row[-1] for row in cells], url, colour(0))] if any(row[-1] for row in cells) else []
    )
    columns = [Column("From"), tables.count("Runs"), tables.money("Cost"), tables.money("Cost per run")]
    empty = "No priced runs in this period. Choose a longer one."
    return Chart("cost-per-run", "Cost per run", columns, cells, empty, drawing=_drawing("line", spans, series))


def _spans(period: Period) -> list[Period]:
    if period.length <= MOST_DAILY_BARS:
        return [Period(day, day) for day in period.each_day]
    months = (list(month) for _, month in groupby(period.each_day, lambda day: day.month))
    return [Period(month[0], month[-1]) for month in months]


def _sum_within(amounts: Mapping[date, Decimal] | Mapping[date, int], span: Period) -> Decimal:
    return Decimal(sum(amounts.get(day, 0) for day in span.each_day))


def _by_span(costs: Mapping[date, Decimal], spans: Sequence[Period]) -> list[Decimal]:
    return [_sum_within(costs, span) for span in spans]


def series_of(
    label: str, amounts: Sequence[Decimal | None], url: str, colour: str, currency: str = USD
) -> dict[str, Any]:
    """Floats only set the heights. What people read is formatted here, from the exact amounts."""
    heights = [None if amount is None else float(amount) for amount in amounts]
    texts = [in_currency(amount, currency) for amount in amounts]
    return {"label": label, "heights": heights, "texts": texts, "url": url, "colour": colour}


def _drawing(kind: str, spans: Sequence[Period], series: list[dict[str, Any]]) -> dict[str, Any] | None:
    monthly = any(span.length > 1 for span in spans)
    labels = [f"{span.first:%b %Y}" if monthly else f"{span.first:%b} {span.first.day}" for span in spans]
    if not series:
        return None
    narrowings = [{"from": span.first, "to": span.last} for span in spans]
    return {"type": kind, "legend": kind == "bar", "labels": labels, "narrowings": narrowings, "series": series}


PALETTE = (
    *("#8b5cf6", "#0ea5e9", "#f59e0b", "#10b981", "#ec4899", "#b45309"),
    *("#84cc16", "#1d4ed8", "#ef4444", "#0f766e", "#f0abfc", "#fde047"),
)
GREY = "#94a3b8"
_MOST_MODELS = 1000
# Turning by this angle keeps each new hue far from those before it.
_GOLDEN_ANGLE = 137.5


def colour(number: int) -> str:
    if number < len(PALETTE):
        return PALETTE[number]
    return f"hsl({number * _GOLDEN_ANGLE % 360:.0f}, 60%, {(35, 50, 65)[number % 3]}%)"


def model_colours(names: Iterable[str]) -> dict[str, str]:
    """Colours follow the order of the models' first use, so that a model has the same colour in every chart."""
    bases = base_models()
    places: dict[str, int] = {}
    for provider, name in UsedModel.objects.order_by("pk").values_list("provider", "name")[:_MOST_MODELS]:
        places.setdefault(bases.get((provider, name), name), len(places))
    return {name: colour(places.get(name, crc32(name.encode()))) for name in names}
