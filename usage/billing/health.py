"""How each billing account's sync is doing."""

from dataclasses import dataclass
from datetime import datetime, timedelta

from usage.models import BillingAccount
from usage.sync_state import SyncState

STALE_AFTER = timedelta(days=2)


@dataclass(frozen=True)
class BillSyncHealth(SyncState):
    name: str
    provider: str
    enabled: bool
    synced_at: datetime | None
    failures: int
    last_error: str
    """Empty if the last sync succeeded."""

    stale_after = STALE_AFTER

    @property
    def good_until(self) -> datetime | None:
        return self.synced_at


def health_of(account: BillingAccount) -> BillSyncHealth:
    return BillSyncHealth(
        account.name, account.provider, account.enabled, account.synced_at, account.failures, account.last_error
    )


def bill_sync_health() -> list[BillSyncHealth]:
    return [health_of(account) for account in BillingAccount.objects.all()]
