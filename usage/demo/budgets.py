"""Budgets that suit the demo's traffic."""

from usage.budgets.alerting import alert_on_spend
from usage.models import Budget, Tenant


def add_budgets() -> None:
    """Only once, so that a visitor's edits and deletions last."""
    if Budget.history.exists():
        return
    acme, globex = (Tenant.objects.get(slug=slug) for slug in ("acme", "globex"))
    Budget.objects.create(tenant=acme, period="month", soft_limit=50, hard_limit=100)
    Budget.objects.create(tenant=acme, period="day", unit="tokens", soft_limit=1_000_000, hard_limit=2_000_000)
    Budget.objects.create(tenant=globex, period="month", soft_limit=20, hard_limit=25)
    Budget.objects.create(period="day", soft_limit=1, hard_limit=2)
    alert_on_spend()
