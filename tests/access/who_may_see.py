"""Who may see each page and route. One that is in none of these sets fails test_walk.py until it is put into one."""


def _pages_of(models, *kinds):
    return {f"admin:{model}_{kind}" for model in models.split() for kind in kinds}


def _routes(method, text):
    return {f"{method} {route}" for route in text.split()}


_EVERY_KIND = ("changelist", "add", "change", "delete", "history")
_LEDGER = "usage_call usage_run usage_case usage_alert usage_tenant"
_USAGE = "api/workspaces/<str:tenant>/token-usage/"
_STATEMENT = "api/workspaces/<str:tenant>/statements/<str:month>"

ANYBODY = {
    *("", "healthz", "schema", "docs", "admin:login", "oidc-authenticate", "oidc-callback", "customer"),
    r"^opentelemetry\.proto\.collector\.[\w.]+/Export$",
}
"""They need no login, and show nothing without a key."""

EVERY_LOGIN = {
    *("admin:index", "admin:logout", "admin:password_change", "admin:password_change_done"),
    *("admin:jsi18n", "admin:search", "admin:app_list", "admin:view_on_site"),
}

LIMITED_LOGINS = {
    *("dashboard", "explore", "users", "skill", "explain", "anomalies", "cache", "retries", "what-if", "unpriced"),
    *("statements", "statement", "budget-preview", "top-up", "top-up-remove", "admin:autocomplete"),
    *_pages_of(_LEDGER, "changelist", "change", "history"),
    *_pages_of("usage_budget", *_EVERY_KIND),
    *_routes(
        "GET",
        "api/calls api/reports/spend api/reports/focus api/alerts api/statements api/tenants api/tenants/<str:slug>",
    ),
    *(f"GET {_USAGE}{name}" for name in ("summary", "runs", "runs/<path:runId>", "cases", "cases/<path:caseId>")),
    *(
        f"GET {_USAGE}{name}"
        for name in ("skill/<path:skillId>", "anomalies", "explain", "cache", "retries", "what-if")
    ),
    *_routes("GET", f"{_STATEMENT} api/budgets api/budgets/<int:id> api/budgets/<int:id>/top-ups"),
    *_routes("GET", "api/reports/forecast"),
    *_routes("POST", "api/budgets api/budgets/<int:id>/top-ups api/alerts/<int:id>/acknowledge"),
    *_routes("PATCH", "api/budgets/<int:id>"),
    *_routes("DELETE", "api/budgets/<int:id> api/budgets/<int:id>/top-ups/<int:top_up_id>"),
}
"""They keep to the login's tenants."""

INSTALLATION = {
    *("connect", "import", "status", "providers-group", "admin:auth_user_password_change", "statements-close"),
    *("langfuse-test", "langfuse-sync", "billing-account-test", "billing-account-sync", "test-alert-urls"),
    *("reconciliation", "reconciliation-upload", "reconciliation-remove"),
    *("price-history", "add-alias", "update-catalogue"),
    *("reprice", "backfill-costs", "backfill-token-usage", "backfill-job"),
    *("prune", "erase-user", "merge-tenants", "delete-calls", "undo-import", "time-zone"),
    *_pages_of(_LEDGER, "add", "delete"),
    *_pages_of("usage_tenant usage_budget usage_discount usage_thresholdset usage_invoice", "simple_history"),
    *_pages_of("usage_billingaccount usage_exchangerate usage_fixedcharge", "simple_history"),
    *_pages_of("usage_llmmodel usage_price usage_provider usage_discount usage_thresholdset", *_EVERY_KIND),
    *_pages_of("usage_apikey usage_channel usage_delivery usage_job usage_langfuseproject", *_EVERY_KIND),
    *_pages_of("usage_billingaccount usage_invoice usage_exchangerate auth_user auth_group", *_EVERY_KIND),
    *_pages_of("usage_fixedcharge", *_EVERY_KIND),
    *_routes("GET", "api/fixed-charges api/jobs metrics"),
    *_routes("POST", "api/fixed-charges"),
    *_routes("PATCH", "api/fixed-charges/<int:id>"),
    *_routes("DELETE", "api/fixed-charges/<int:id>"),
    *_pages_of("django_q_schedule django_q_ormq django_q_success django_q_failure", *_EVERY_KIND),
    *_routes("GET", "api/prices api/discounts api/billing-accounts api/invoices api/reports/reconciliation"),
    *_routes("GET", "api/exchange-rates api/budgets/check api/jobs/<int:id>"),
    *_routes("POST", "api/calls api/reservations api/prices api/discounts api/billing-accounts api/invoices"),
    *_routes("POST", f"{_STATEMENT}/close api/ingest/agent-logs api/ingest/litellm v1/traces v1/logs v1/metrics"),
    *_routes(
        "POST",
        "api/exchange-rates api/dashboard/reprice api/dashboard/backfill-costs api/dashboard/backfill-token-usage",
    ),
    *_routes("POST", "api/v1/internal/sync/langfuse-usage api/v1/internal/sync/langfuse-usage/backfill"),
    *_routes("PATCH", "api/tenants/<str:slug> api/billing-accounts/<int:id>"),
    *_routes("DELETE", "api/prices/<int:id> api/discounts/<int:id> api/invoices/<int:id>"),
    *_routes("DELETE", "api/billing-accounts/<int:id> api/reservations/<str:id>"),
}
"""Closed to a limited login, whichever permissions its group has."""
