from typing import Any

from django.db import transaction
from django.dispatch import receiver

from usage.budgets.alerting import alert_on_spend
from usage.budgets.reserving import settle
from usage.ledger.entry import Entry
from usage.ledger.signals import recorded
from usage.reports.period import midnight, today


@receiver(recorded)
def follow_calls(entries: list[Entry], received: list[Entry], **signal: Any) -> None:
    settle(received)
    month = midnight(today().replace(day=1))
    if tenant_ids := {entry.tenant_id for entry in entries if entry.called_at >= month}:
        # After the commit it can neither hold up other writers nor fail the batch. `check_budgets` covers a crash.
        transaction.on_commit(lambda: alert_on_spend(tenant_ids), robust=True)
