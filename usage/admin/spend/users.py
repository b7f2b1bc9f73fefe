"""The list of the end users that calls name, and each one's page."""

from collections.abc import Sequence
from decimal import Decimal
from typing import Any

from django.http import HttpRequest, HttpResponse

from usage import values
from usage.admin.spend.exploration import Exploration
from usage.admin.spend.ledger_lists import PAGE_SIZE
from usage.admin.widgets.pages import page
from usage.admin.widgets.reporting import SPEND_PERMISSION, first_call_context, render_report
from usage.admin.widgets.selection import Selection
from usage.admin.widgets.spend_tables import FIGURE_COLUMNS, figure_cells
from usage.admin.widgets.tables import Cell, Column, Table
from usage.ledger.dimensions import BASE_MODEL, CASE, DAY, HOUR, SKILL, TENANT, USER, Dimension
from usage.models import Tenant
from usage.replies import NONE_KEY
from usage.reports.cuts import Cut, one_snapshot
from usage.reports.filters import parse_filters
from usage.reports.totals import Row, total_of
from usage.reports.users import users_by_cost

TOP = 8
BREAKDOWNS = {"hours": HOUR, "cases": CASE, "skills": SKILL, "models": BASE_MODEL}
_NO_USERS = "No end user matches. A call has one when it has a userId."


@page("users/", name="users", permission=SPEND_PERMISSION, for_limited_logins=True)
def users_page(request: HttpRequest) -> HttpResponse:
    selection, user = Selection.of(request), parse_filters(request.GET).get(USER.name)
    if user is None:
        context = first_call_context(request) or _list_context(request, selection)
        return render_report(request, "usage/spend/users.html", "End users", context)
    return render_report(request, "usage/spend/user.html", user or NONE_KEY, _user_context(selection, user))


def _list_context(request: HttpRequest, selection: Selection) -> dict[str, Any]:
    tenant, period, text = selection.whose, selection.period, request.GET.get("q", "").strip()
    skip = values.optional("skip", values.count, request.GET.get("skip")) or 0
    with one_snapshot():
        total = Cut(tenant, period).total()
        if request.GET.get("download"):
            return {"table": _user_table(users_by_cost(tenant, period, text, 0, None), selection, total.cost_usd)}
        users = users_by_cost(tenant, period, text, skip, PAGE_SIZE + 1)
    return {
        "selection": selection,
        "table": _user_table(users[:PAGE_SIZE], selection, total.cost_usd),
        "total": total,
        "skip": skip,
        "cheaper": skip + PAGE_SIZE if len(users) > PAGE_SIZE else None,
    }


def _user_table(users: Sequence[Row], selection: Selection, whole: Decimal) -> Table:
    slugs = dict(Tenant.objects.filter(id__in={user["tenant_id"] for user in users}).values_list("id", "slug"))
    rows = []
    for user in users:
        name, slug = user["user_id"] or NONE_KEY, slugs[user["tenant_id"]]
        cell = Cell(name, selection.link("users", tenant=slug, user=name))
        rows.append([cell, slug, str(user["last_day"]), *figure_cells(total_of([user]), whole)])
    columns = [Column("User", style="ct-name"), Column("Tenant"), Column("Last call"), *FIGURE_COLUMNS]
    return Table("users", "Most expensive first", columns, rows, _NO_USERS, stacks=True)


def _user_context(selection: Selection, user: str) -> dict[str, Any]:
    exploration = Exploration(selection, {USER.name: user})
    breakdowns: dict[str, Dimension] = {**BREAKDOWNS} if selection.tenant else {"tenants": TENANT, **BREAKDOWNS}
    with one_snapshot():
        total, chart = exploration.cut.total(), exploration.chart("daily", [DAY])
        tables = {
            name: exploration.table(name, [dimension], TOP, exploration.link([dimension]))
            for name, dimension in breakdowns.items()
        }
    return {
        "selection": selection,
        "crumbs": [("End users", selection.link("users"))],
        "user_id": user,
        "keep": {"user": user or NONE_KEY},
        "warnings": exploration.cut.warnings([HOUR]),
        "total": total,
        "calls_url": exploration.calls_link(),
        "explore_url": exploration.link([DAY, BASE_MODEL]),
        "chart": chart,
        "breakdowns": list(tables.values()),
        **tables,
    }
