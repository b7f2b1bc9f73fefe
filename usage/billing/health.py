"""How each billing account's sync is doing."""

from dataclasses import dataclass
from datetime import datetime, timedelta

from django.utils import timezone

from usage.models import BillingAccount

STALE_AFTER = timedelta(days=2)


@dataclass(frozen=True)
class BillSyncHealth:
    name: str
    provider: str
    enabled: bool
    synced_at: datetime | None
    failures: int
    last_error: str
    """Empty if the last sync succeeded."""

    @property
    def stale(self) -> bool:
        return self.synced_at is not None and timezone.now() - self.synced_at > STALE_AFTER

    @property
    def state(self) -> str:
        if not self.enabled:
            return "Paused"
        if self.last_error:
            return "Failing"
        if self.synced_at is None:
            return "Not synced yet"
        return "Behind" if self.stale else "Up to date"

    @property
    def needs_attention(self) -> bool:
        return self.enabled and (bool(self.last_error) or self.stale)


def health_of(account: BillingAccount) -> BillSyncHealth:
    return BillSyncHealth(
        account.name, account.provider, account.enabled, account.synced_at, account.failures, account.last_error
    )


def bill_sync_health() -> list[BillSyncHealth]:
    return [health_of(account) for account in BillingAccount.objects.all()]
