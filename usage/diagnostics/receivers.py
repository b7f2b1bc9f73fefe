import logging
from typing import Any

from django.db import transaction
from django.db.models.signals import post_save
from django.dispatch import receiver
from django.utils import timezone

from usage.diagnostics.alerting import alert_on_calls
from usage.diagnostics.large_calls import NEWS, diagnose
from usage.diagnostics.tasks import look_for_spikes
from usage.ledger.entry import Entry
from usage.ledger.signals import recorded, recording
from usage.models import Job
from usage.sources.langfuse import jobs

logger = logging.getLogger(__name__)


@receiver(recording)
def annotate_large_calls(entries: list[Entry], **signal: Any) -> None:
    if entries:
        diagnose(entries)


@receiver(recorded)
def alert_on_recent_calls(entries: list[Entry], **signal: Any) -> None:
    since = timezone.now() - NEWS
    if recent := [entry for entry in entries if entry.called_at >= since]:
        # The alerts commit with the calls, so a crash loses none. If they fail, only they are rolled back.
        try:
            with transaction.atomic():
                alert_on_calls(recent)
        except Exception:
            logger.exception("Could not raise the alerts for a batch of calls.")


@receiver(post_save, sender=Job)
def look_for_spikes_after_a_sync(instance: Job, **signal: Any) -> None:
    if instance.kind in jobs.KINDS and instance.status == Job.Status.SUCCEEDED:
        transaction.on_commit(look_for_spikes, robust=True)
