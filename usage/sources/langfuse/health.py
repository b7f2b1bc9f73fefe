"""How each project's sync is doing."""

from dataclasses import dataclass
from datetime import datetime, timedelta

from usage.models import LangfuseProject
from usage.sync_state import SyncState

STALE_AFTER = timedelta(hours=1)


@dataclass(frozen=True)
class SyncHealth(SyncState):
    project_id: int
    name: str
    enabled: bool
    synced_until: datetime | None
    """The watermark. None until the first window is stored."""
    failures: int
    last_error: str
    """Empty if the last sync succeeded."""

    stale_after = STALE_AFTER

    @property
    def good_until(self) -> datetime | None:
        return self.synced_until


def health_of(project: LangfuseProject) -> SyncHealth:
    return SyncHealth(
        project.pk, project.name, project.enabled, project.watermark, project.failures, project.last_error
    )


def sync_health() -> list[SyncHealth]:
    return [health_of(project) for project in LangfuseProject.objects.all()]
