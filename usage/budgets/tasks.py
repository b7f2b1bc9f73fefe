from usage.budgets.alerting import alert_on_spend
from usage.budgets.holds import forget_expired


def check_budgets() -> None:
    """Alerts on limits that a repricing or an edit has put a tenant past. No refusal depends on this task."""
    alert_on_spend()
    forget_expired()
