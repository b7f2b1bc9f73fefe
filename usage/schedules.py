"""The recurring tasks."""

from django_q.models import Schedule

# Name: (function, minutes between runs).
SCHEDULES: dict[str, tuple[str, int]] = {
    "Sync Langfuse": ("usage.sources.langfuse.tasks.sync_all", 15),
    "Sync bills": ("usage.billing.tasks.sync_bills", 24 * 60),
    "Update prices": ("usage.prices.catalogue_sync.update_daily", 24 * 60),
    "Deliver alerts": ("usage.alerts.tasks.deliver_alerts", 1),
    "Send summaries": ("usage.diagnostics.summaries.send_due_summaries", 15),
    "Look for spikes": ("usage.diagnostics.tasks.look_for_spikes", 5),
    "Look for cache losses": ("usage.diagnostics.cache_losses.look_for_cache_losses", 15),
    "Check budgets": ("usage.budgets.tasks.check_budgets", 5),
    "Forget old spans": ("usage.sources.otlp.recent.forget_old_spans", 24 * 60),
    "Forget old intake problems": ("usage.sources.health.forget_old_problems", 24 * 60),
    "Look after imports": ("usage.sources.files.uploads.look_after_imports", 1),
    "Resume backfills": ("backfill.tasks.resume_jobs", 1),
    "Prune old calls": ("backfill.tasks.prune_old_calls", 60),
    "Remove old records": ("backfill.housekeeping.remove_old_records", 60),
}


def ensure_schedules() -> None:
    """Add the missing schedules. One that a superuser has edited stays as it is."""
    present = set(Schedule.objects.values_list("name", flat=True))
    Schedule.objects.bulk_create(
        Schedule(name=name, func=function, schedule_type=Schedule.MINUTES, minutes=minutes)
        for name, (function, minutes) in SCHEDULES.items()
        if name not in present
    )
