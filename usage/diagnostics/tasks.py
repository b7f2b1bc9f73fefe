from django.utils import timezone

from usage.diagnostics.alerting import end_alerts_of_priced_models
from usage.diagnostics.spikes import alert_on_spikes


def look_for_spikes() -> None:
    """Runs on a schedule and after each sync. Two at once are harmless, since an alert is raised once."""
    alert_on_spikes(timezone.now())
    end_alerts_of_priced_models()
