"""Budgets that suit the demo's traffic."""

from decimal import Decimal

from django.db.models import Sum

from usage.budgets.alerting import alert_on_spend
from usage.models import Budget, DailySpend, Tenant
from usage.models.budgets import EACH
from usage.period import today


def add_budgets() -> None:
    """Add the budgets only once, so that a visitor's edits and deletions last."""
    if Budget.history.exists():
        return
    acme, globex = (Tenant.objects.get(slug=slug) for slug in ("acme", "globex"))
    # Whatever the date, acme is past its soft limit and close to its hard one.
    spent = _spent_this_month(acme)
    soft, hard = (round(spent * Decimal(share), 0 if spent > 10 else 2) for share in ("0.9", "1.2"))
    Budget.objects.create(tenant=acme, period="month", soft_limit=soft, hard_limit=hard)
    Budget.objects.create(tenant=acme, period="day", unit="tokens", soft_limit=1_500_000, hard_limit=2_000_000)
    Budget.objects.create(tenant=globex, period="month", soft_limit=20, hard_limit=25)
    Budget.objects.create(period="day", soft_limit=5, hard_limit=10)
    Budget.objects.create(tenant=acme, user_id=EACH, period="week", soft_limit=8, hard_limit=10)
    Tenant.objects.filter(pk__in=[acme.pk, globex.pk], cost_center="").update(cost_center="customers")
    Budget.objects.create(shared=True, period="quarter", soft_limit=1500, hard_limit=2000)
    Budget.objects.create(other_level="run", other_name=EACH, period="total", hard_limit=5)
    alert_on_spend()


def _spent_this_month(tenant: Tenant) -> Decimal:
    month = DailySpend.objects.filter(tenant=tenant, day__gte=today().replace(day=1))
    return month.aggregate(cost=Sum("cost_usd"))["cost"] or Decimal(1)
