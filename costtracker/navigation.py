"""The admin's menu, and the tabs of its entries."""

from typing import Any, NamedTuple

from django.apps import apps
from django.conf import settings
from django.contrib import admin
from django.http import HttpRequest
from django.urls import reverse

from backfill.admin.operation_pages import APPLY
from costtracker.stored_data import stored_data
from usage.admin.widgets import pages


class Tab(NamedTuple):
    title: str
    target: str
    """The name of a page, or a model as `app.model` for its list."""
    needs: str = ""
    """A kind of data in stored_data.py. Until there is some, the page is listed only for those who may add it there."""
    permission: str = ""
    """Without it, a login that may open the page can do nothing there."""


class Entry(NamedTuple):
    title: str
    icon: str
    target: str | list[Tab]
    takes_selection: bool = False
    """Whether it opens on the tenant and period of the report that one comes from."""
    needs: str = ""

    @property
    def tabs(self) -> list[Tab]:
        if isinstance(self.target, str):
            return [Tab(self.title, self.target, self.needs)]
        return self.target


MENU = {
    "Spend": [
        Entry("Dashboard", "dashboard", "dashboard", takes_selection=True),
        Entry("Explore", "explore", "explore", takes_selection=True, needs="calls"),
        Entry("Tenants", "groups", "usage.tenant", takes_selection=True, needs="tenants"),
        Entry("End users", "person_search", "users", takes_selection=True, needs="users"),
        Entry("Skills", "neurology", "skill", takes_selection=True, needs="skills"),
        Entry("Cases", "forum", "usage.case", takes_selection=True, needs="cases"),
        Entry("Runs", "route", "usage.run", takes_selection=True, needs="runs"),
        Entry("Calls", "receipt_long", "usage.call", takes_selection=True, needs="calls"),
        Entry(
            "Investigate",
            "troubleshoot",
            [
                Tab("Why spend changed", "explain", needs="calls"),
                Tab("Anomalies", "anomalies", needs="calls"),
                Tab("Caching", "cache", needs="calls"),
                Tab("Retries", "retries", needs="calls"),
                Tab("Try another model", "what-if", needs="calls"),
            ],
            takes_selection=True,
        ),
    ],
    "Control": [
        Entry("Budgets", "savings", "usage.budget"),
        Entry(
            "Alerts",
            "notifications",
            [
                Tab("Alerts", "usage.alert", needs="alerts"),
                Tab("Channels", "usage.channel", needs="channels"),
                Tab("Deliveries", "usage.delivery", needs="deliveries"),
                Tab("Thresholds", "usage.thresholdset", needs="calls"),
            ],
        ),
        Entry(
            "Prices",
            "sell",
            [
                Tab("Models", "usage.llmmodel"),
                Tab("Prices", "usage.price"),
                Tab("Discounts", "usage.discount", needs="discounts"),
                Tab("Unpriced calls", "unpriced", needs="calls"),
                Tab("Price history", "price-history"),
                Tab("Providers", "usage.provider"),
            ],
        ),
        Entry(
            "Corrections",
            "history",
            [
                Tab("Reprice", "reprice", needs="calls", permission=APPLY),
                Tab("Backfill tokens", "backfill-token-usage", needs="calls", permission=APPLY),
                Tab("Backfill costs", "backfill-costs", needs="calls", permission=APPLY),
                Tab("Prune old calls", "prune", needs="calls"),
                # An id can be in a budget or a span while no call has a user, and End users is then not listed.
                Tab("Erase a user", "erase-user"),
            ],
        ),
    ],
    "Billing": [
        Entry("Statements", "request_quote", "statements", needs="statements"),
        Entry(
            "Bills",
            "balance",
            [
                Tab("Reconcile", "reconciliation", needs="bills"),
                Tab("Billing accounts", "usage.billingaccount", needs="accounts"),
                Tab("Invoices", "usage.invoice", needs="invoices"),
                Tab("Fixed charges", "usage.fixedcharge", needs="fixed"),
                Tab("Exchange rates", "usage.exchangerate", needs="rates"),
            ],
        ),
    ],
    "Connections": [
        Entry("Connect", "cable", "connect"),
        Entry("Import a file", "upload_file", "import"),
        Entry("API keys", "key", "usage.apikey", needs="keys"),
        Entry("Langfuse projects", "sync", "usage.langfuseproject", needs="projects"),
    ],
    "System": [
        Entry("Jobs", "work_history", "usage.job", needs="jobs"),
        Entry("Logins", "person", [Tab("Logins", "auth.user"), Tab("Groups", "auth.group")]),
        Entry("Time zone", "schedule", "time-zone"),
        Entry(
            "Status",
            "monitor_heart",
            # These stay when empty, or they would come and go as the worker runs.
            [
                Tab("Status", "status"),
                Tab("Scheduled tasks", "django_q.schedule"),
                Tab("Queued tasks", "django_q.ormq"),
                Tab("Successful tasks", "django_q.success"),
                Tab("Failed tasks", "django_q.failure"),
            ],
        ),
    ],
}
# Pages that are reached from an object, and whose address does not lie under that of its list.
_PARENTS = {
    "merge-tenants": "usage.tenant",
    "delete-calls": "usage.tenant",
    "undo-import": "usage.job",
    "backfill-job": "usage.job",
}


def menu(request: HttpRequest) -> list[dict[str, Any]]:
    """As Unfold takes it. admin/base.html draws the tabs of the active item."""
    groups = []
    for title, entries in MENU.items():
        items = [item for entry in entries if (item := _item(request, entry))]
        if items:
            groups.append({"title": title, "items": items})
    return groups


def _item(request: HttpRequest, entry: Entry) -> dict[str, Any] | None:
    query = ""
    if entry.takes_selection and (carried := getattr(request, "carried_query", "")):
        query = f"?{carried}"
    tabs = [
        {"title": tab.title, "link": _address(tab.target) + query, "active": _is_current(request, tab.target)}
        for tab in entry.tabs
        if _is_listed(request, tab)
    ]
    if not tabs:
        return None
    active = any(tab["active"] for tab in tabs)
    return {"title": entry.title, "icon": entry.icon, "link": tabs[0]["link"], "active": active, "tabs": tabs}


def _is_listed(request: HttpRequest, tab: Tab) -> bool:
    if not _may_open(request, tab.target):
        return False
    if _is_current(request, tab.target):
        return True
    if tab.permission and not request.user.has_perm(tab.permission):
        return False
    return not tab.needs or _may_add(request, tab.target) or tab.needs in stored_data(request)


def _is_current(request: HttpRequest, target: str) -> bool:
    name = getattr(request.resolver_match, "url_name", "")
    if target == "dashboard":
        return name == target
    return request.path.startswith(_address(target)) or _PARENTS.get(name) == target


def _address(target: str) -> str:
    if "." in target:
        return reverse(f"admin:{target.replace('.', '_')}_changelist")
    return reverse(target)


def _may_open(request: HttpRequest, target: str) -> bool:
    if "." in target:
        return _model_admin(target).has_view_or_change_permission(request)
    return target == "dashboard" or pages.may_open(request.user, target)


def _may_add(request: HttpRequest, target: str) -> bool:
    if "." in target:
        return _model_admin(target).has_add_permission(request)
    return target == "reconciliation" and request.user.has_perm("usage.add_bill")


def _model_admin(target: str) -> admin.ModelAdmin:
    return admin.site.get_model_admin(apps.get_model(target))


def demo_label(request: HttpRequest) -> list[str] | None:
    return ["Demo: generated data", "warning"] if settings.DEMO else None
