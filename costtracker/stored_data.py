"""Which kinds of data the installation has, so that the menu can leave out the pages that would be empty."""

from django.contrib.auth.models import User
from django.db.models import Exists, Model, OuterRef, Subquery
from django.http import HttpRequest

from usage import models


def _any_row(model: type[Model]) -> Exists:
    return Exists(model._default_manager.all())


def _any_end_user() -> Exists:
    """One look per tenant at the end of an index on (tenant, user). A plain filter reads every row to find none."""
    users = models.DailyUserSpend.objects.filter(tenant=OuterRef("pk")).order_by("-user_id").values("user_id")
    return Exists(models.Tenant.objects.alias(last_user=Subquery(users[:1])).filter(last_user__gt=""))


_CHECKS = {
    "calls": _any_row(models.DailySpend),
    "tenants": _any_row(models.Tenant),
    "users": _any_end_user(),
    "skills": Exists(models.DailyRuns.objects.filter(runs__gt=0).exclude(skill_id="")),
    "cases": _any_row(models.Case),
    "runs": Exists(models.DailyRuns.objects.filter(runs__gt=0)),
    # Once there are calls, an empty list of alerts is an answer.
    "alerts": _any_row(models.DailySpend) | _any_row(models.Alert),
    "channels": _any_row(models.Channel),
    "deliveries": _any_row(models.Delivery),
    "discounts": _any_row(models.Discount),
    "statements": _any_row(models.DailySpend) | _any_row(models.ClosedStatement) | _any_row(models.FixedCharge),
    "fixed": _any_row(models.FixedCharge),
    "rates": _any_row(models.ExchangeRate),
    "bills": _any_row(models.Bill) | _any_row(models.Invoice),
    "accounts": _any_row(models.BillingAccount),
    "invoices": _any_row(models.Invoice),
    "keys": _any_row(models.ApiKey),
    "projects": _any_row(models.LangfuseProject),
    "jobs": _any_row(models.Job),
}


def stored_data(request: HttpRequest) -> set[str]:
    """The menu is on every page, so this is one query for each request."""
    if "stored_data" not in vars(request):
        # Django selects only from a table, and that of the logins is sure to have a row.
        answers = User.objects.values(**_CHECKS).first() or {}
        vars(request)["stored_data"] = {kind for kind, found in answers.items() if found}
    return vars(request)["stored_data"]
