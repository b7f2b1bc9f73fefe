"""The admin's menu, grouped by task."""

from typing import Any, NamedTuple

from django.apps import apps
from django.conf import settings
from django.contrib import admin
from django.http import HttpRequest
from django.urls import reverse

from usage.admin.widgets import pages


class Entry(NamedTuple):
    title: str
    icon: str
    target: str
    """The name of a page, or a model as `app.model` for its list."""
    takes_selection: bool = False
    """Whether it opens on the tenant and period of the report that one comes from."""


MENU = {
    "Spend": [
        Entry("Dashboard", "dashboard", "dashboard", takes_selection=True),
        Entry("Explore", "explore", "explore", takes_selection=True),
        Entry("Tenants", "groups", "usage.tenant", takes_selection=True),
        Entry("Users", "person_search", "users", takes_selection=True),
        Entry("Skills", "neurology", "skill", takes_selection=True),
        Entry("Cases", "forum", "usage.case", takes_selection=True),
        Entry("Runs", "route", "usage.run", takes_selection=True),
        Entry("Calls", "receipt_long", "usage.call", takes_selection=True),
    ],
    "Investigate": [
        Entry("Why spend changed", "troubleshoot", "explain", takes_selection=True),
        Entry("Anomalies", "crisis_alert", "anomalies", takes_selection=True),
        Entry("Caching", "cached", "cache", takes_selection=True),
        Entry("Retries", "replay", "retries", takes_selection=True),
        Entry("Try another model", "swap_horiz", "what-if", takes_selection=True),
    ],
    "Prices": [
        Entry("Models", "sell", "usage.llmmodel"),
        Entry("Prices", "attach_money", "usage.price"),
        Entry("Discounts", "percent", "usage.discount"),
        Entry("Unpriced calls", "money_off", "unpriced"),
        Entry("Price history", "manage_history", "price-history"),
        Entry("Providers", "cloud", "usage.provider"),
    ],
    "Budgets and alerts": [
        Entry("Budgets", "savings", "usage.budget"),
        Entry("Alerts", "notifications", "usage.alert"),
        Entry("Alert channels", "send", "usage.channel"),
        Entry("Deliveries", "outgoing_mail", "usage.delivery"),
        Entry("Thresholds", "tune", "usage.thresholdset"),
    ],
    "Billing": [
        Entry("Reconcile with bills", "balance", "reconciliation"),
        Entry("Statements", "request_quote", "statements"),
        Entry("Billing accounts", "account_balance", "usage.billingaccount"),
        Entry("Invoices", "receipt", "usage.invoice"),
    ],
    "Correct the past": [
        Entry("Reprice", "currency_exchange", "reprice"),
        Entry("Backfill tokens", "history", "backfill-token-usage"),
        Entry("Backfill costs", "price_change", "backfill-costs"),
        Entry("Undo an import", "undo", "undo-import"),
        Entry("Delete calls", "delete", "delete-calls"),
        Entry("Merge tenants", "merge", "merge-tenants"),
        Entry("Erase a user", "person_off", "erase-user"),
        Entry("Prune old calls", "auto_delete", "prune"),
        Entry("Jobs", "work_history", "usage.job"),
    ],
    "Connections": [
        Entry("Connect", "cable", "connect"),
        Entry("Import a file", "upload_file", "import"),
        Entry("API keys", "key", "usage.apikey"),
        Entry("Langfuse projects", "sync", "usage.langfuseproject"),
    ],
    "People": [
        Entry("Logins", "person", "auth.user"),
        Entry("Groups", "group", "auth.group"),
    ],
    "System": [
        Entry("Status", "monitor_heart", "status"),
        Entry("Scheduled tasks", "schedule", "django_q.schedule"),
        Entry("Queued tasks", "pending", "django_q.ormq"),
        Entry("Successful tasks", "task_alt", "django_q.success"),
        Entry("Failed tasks", "error", "django_q.failure"),
    ],
}
ALWAYS_OPEN = ("Spend", "Investigate", "Prices")


def menu(request: HttpRequest) -> list[dict[str, Any]]:
    groups = (
        (title, [_item(request, entry) for entry in entries if _may_open(request, entry.target)])
        for title, entries in MENU.items()
    )
    return [
        {"title": title, "items": items, "collapsible": title not in ALWAYS_OPEN} for title, items in groups if items
    ]


def _item(request: HttpRequest, entry: Entry) -> dict[str, Any]:
    is_model = "." in entry.target
    url = reverse(f"admin:{entry.target.replace('.', '_')}_changelist" if is_model else entry.target)
    if entry.takes_selection and (query := getattr(request, "carried_query", "")):
        url += f"?{query}"
    return {"title": entry.title, "icon": entry.icon, "link": url}


def _may_open(request: HttpRequest, target: str) -> bool:
    if "." in target:
        return admin.site.get_model_admin(apps.get_model(target)).has_view_or_change_permission(request)
    return target == "dashboard" or request.user.has_perm(pages.permissions[target])


def demo_label(request: HttpRequest) -> list[str] | None:
    return ["Demo: generated data", "warning"] if settings.DEMO else None
