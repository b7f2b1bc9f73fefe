"""The Explore page. Its parameters are those of the API's spend report."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from django.http import HttpRequest, HttpResponse, HttpResponseRedirect

from usage import values
from usage.admin.spend.exploration import REST, Exploration, label_of
from usage.admin.widgets.pages import page, render_page
from usage.admin.widgets.reporting import SPEND_PERMISSION, first_call_context
from usage.admin.widgets.selection import Selection
from usage.currencies import currencies_in_use, currency_code
from usage.errors import BadInput
from usage.formatting import USD
from usage.ledger.dimensions import (
    BASE_MODEL,
    DAY,
    DIMENSIONS,
    TAG_PREFIX,
    TENANT,
    USER,
    Dimension,
    TimeDimension,
    dimension_named,
)
from usage.reports.cuts import one_snapshot
from usage.reports.downloads import csv_response
from usage.reports.explore import tag_keys
from usage.reports.filters import Filters, model_warnings, parse_filters, period_of
from usage.reports.spend import parse_dimensions, spend

ROWS, MOST_ROWS = 20, 500
MOST_GROUPINGS = 2
_FIRST_OFFERED = ("hour", DAY.name, "week", "month", TENANT.name, USER.name, "caseId", "skillId", BASE_MODEL.name)


@page("explore/", name="explore", permission=SPEND_PERMISSION, for_limited_logins=True)
def explore_page(request: HttpRequest) -> HttpResponse:
    exploration, by = _exploration(request), _groupings(request)
    if "thenBy" in request.GET:
        # The form was submitted. Redirect to the shorter URL that people share.
        return HttpResponseRedirect(exploration.link(by))
    if request.GET.get("download"):
        return _download(exploration, by)
    context = first_call_context(request) or _context(request, exploration, by)
    return render_page(request, "usage/spend/explore.html", "Explore", context)


def _exploration(request: HttpRequest) -> Exploration:
    selection, filters = Selection.of(request), parse_filters(request.GET)
    if name := request.GET.get("filter"):
        if not (value := request.GET.get("value", "").strip()):
            raise BadInput("Give the value to filter by, or (none) for the calls that lack one.", "value")
        filters |= _added_filter(dimension_named(name, "filter"), value)
    if not any(map(request.GET.get, ("period", "from", "to"))):
        selection = replace(selection, period=period_of(filters) or selection.period)
    currency = values.optional("currency", currency_code, request.GET.get("currency"))
    return Exploration(selection, filters, None if currency == USD else currency)


def _added_filter(dimension: Dimension, value: str) -> Filters:
    try:
        return parse_filters({dimension.name: value})
    except BadInput as error:
        raise BadInput(error.reason, "value") from None


def _groupings(request: HttpRequest) -> list[Dimension]:
    names = parse_dimensions(f"{request.GET.get('groupBy', '')},{request.GET.get('thenBy', '')}")
    if len(names) > MOST_GROUPINGS:
        raise BadInput(f"takes {MOST_GROUPINGS} dimensions at most on this page. The API takes more.", "groupBy")
    return [dimension_named(name) for name in names] or [DAY]


def _download(exploration: Exploration, by: Sequence[Dimension]) -> HttpResponse:
    cut = exploration.cut
    report = spend(
        cut.period, [dimension.name for dimension in by], cut.tenant, cut.filters, None, exploration.currency
    )
    days = cut.readable(by).period
    return csv_response(f"spend_{days.first}_{days.last}.csv", report.header, report.cells)


def _context(request: HttpRequest, exploration: Exploration, by: Sequence[Dimension]) -> dict[str, Any]:
    selection = exploration.selection
    limit = min(values.optional("limit", values.count, request.GET.get("limit")) or ROWS, MOST_ROWS)
    with one_snapshot():
        table, chart = exploration.table("explore", by, limit), exploration.chart("explore-chart", by)
    has_rest = bool(table.rows) and table.rows[-1][0] == REST
    names = ",".join(dimension.name for dimension in by)
    offered = _offered(selection, by)
    return {
        "selection": selection,
        "keep": exploration.query,
        "warnings": [*exploration.cut.warnings(by), *model_warnings(exploration.filters, selection.whose)],
        "currency": exploration.currency,
        "currencies": currencies_in_use(),
        "group_by": by[0],
        "then_by": by[1] if len(by) > 1 else None,
        # In groupBy, a comma would end the name.
        "dimensions": [each for each in offered if "," not in each.name],
        "filterable": [each for each in offered if each is not TENANT and not isinstance(each, TimeDimension)],
        "chosen": [_chosen(exploration, by, name) for name in exploration.filters],
        "chart": chart,
        "table": table,
        "more_rows": exploration.link(by, {"limit": MOST_ROWS}) if has_rest and limit < MOST_ROWS else "",
        "calls_url": exploration.calls_link(),
        "api_url": request.build_absolute_uri(
            selection.link("api-spend", groupBy=names, **exploration.query, limit=limit, currency=exploration.currency)
        ),
    }


def _offered(selection: Selection, by: Sequence[Dimension]) -> list[Dimension]:
    tags = [f"{TAG_PREFIX}{key}" for key in tag_keys(selection.whose, selection.period)]
    names = [*_FIRST_OFFERED, *tags, *DIMENSIONS, *(dimension.name for dimension in by)]
    return [dimension_named(name) for name in dict.fromkeys(names)]


def _chosen(exploration: Exploration, by: Sequence[Dimension], name: str) -> dict[str, str]:
    dimension = dimension_named(name)
    return {
        "title": dimension.title,
        "value": label_of(dimension, exploration.filters[name]),
        "without": exploration.link(by, {name: None}),
    }
