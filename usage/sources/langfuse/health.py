"""How each project's sync is doing."""

from dataclasses import dataclass
from datetime import datetime, timedelta

from django.utils import timezone

from usage.models import LangfuseProject

STALE_AFTER = timedelta(hours=1)


@dataclass(frozen=True)
class SyncHealth:
    project_id: int
    name: str
    enabled: bool
    synced_until: datetime | None
    """The watermark. None until the first window is stored."""
    failures: int
    last_error: str
    """Empty if the last sync succeeded."""

    @property
    def stale(self) -> bool:
        return self.synced_until is not None and timezone.now() - self.synced_until > STALE_AFTER

    @property
    def state(self) -> str:
        if not self.enabled:
            return "Paused"
        if self.last_error:
            return "Failing"
        if self.synced_until is None:
            return "Not synced yet"
        return "Behind" if self.stale else "Up to date"

    @property
    def needs_attention(self) -> bool:
        return self.enabled and (bool(self.last_error) or self.stale)


def health_of(project: LangfuseProject) -> SyncHealth:
    return SyncHealth(
        project.pk, project.name, project.enabled, project.watermark, project.failures, project.last_error
    )


def sync_health() -> list[SyncHealth]:
    return [health_of(project) for project in LangfuseProject.objects.all()]
