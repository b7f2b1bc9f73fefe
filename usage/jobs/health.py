"""How a recurring sync is doing, and the alert for one that keeps failing."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any, ClassVar

from django.utils import timezone

from usage.alerts.raising import end_alerts, raise_alert
from usage.days import in_words
from usage.links import link
from usage.models import Alert, BillingAccount, LangfuseProject
from usage.models.alerts import Kind, Severity

FAILURES_BEFORE_ALERT = 3
# A daily sync's second failure in a row.
LASTING = timedelta(hours=20)


@dataclass(frozen=True)
class Sync:
    """A Langfuse project or a billing account, whose row counts its failures in a row."""

    row: LangfuseProject | BillingAccount
    key: str
    """What the causes of its alerts begin with, before the row's id."""
    title: str
    loss: str
    """What is wrong for as long as it fails."""
    severity: Severity

    def note_success(self) -> None:
        self._update(failures=0, failing_since=None, last_error="")
        self.end_alerts()

    def note_failure(self, error: str) -> None:
        now = timezone.now()
        failures, since = self.row.failures + 1, self.row.failing_since or now
        self._update(failures=failures, failing_since=since, last_error=error)
        if failures >= FAILURES_BEFORE_ALERT or now - since >= LASTING:
            raise_alert(
                Kind.SYNC_FAILING,
                self.severity,
                None,
                f"The sync of {self.title} has failed {failures} times in a row since {in_words(since)}, "
                f"so {self.loss}. {error}",
                cause=f"{self.key} {self.row.pk} {since.isoformat()}",
                link=link(f"admin:usage_{self.row._meta.model_name}_change", self.row.pk),
            )

    def end_alerts(self) -> None:
        end_alerts(Alert.objects.filter(kind=Kind.SYNC_FAILING, cause__startswith=f"{self.key} {self.row.pk} "))

    def _update(self, **columns: Any) -> None:
        # An admin may be editing the row's other columns.
        type(self.row).objects.filter(pk=self.row.pk).update(**columns)


class SyncState:
    """For a dataclass that describes one sync."""

    stale_after: ClassVar[timedelta]
    enabled: bool
    last_error: str

    @property
    def good_until(self) -> datetime | None:
        """None until the first sync has stored something."""
        raise NotImplementedError

    @property
    def stale(self) -> bool:
        return self.good_until is not None and timezone.now() - self.good_until > self.stale_after

    @property
    def state(self) -> str:
        if not self.enabled:
            return "Paused"
        if self.last_error:
            return "Failing"
        if self.good_until is None:
            return "Not synced yet"
        return "Behind" if self.stale else "Up to date"

    @property
    def needs_attention(self) -> bool:
        return self.enabled and (bool(self.last_error) or self.stale)
