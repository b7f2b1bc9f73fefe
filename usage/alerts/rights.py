from django.db.models import QuerySet

from usage.access import Reach, rows_of
from usage.models import Alert
from usage.models.alerts import SUMMARY, Kind


def alerts_within(alerts: QuerySet[Alert], reach: Reach) -> QuerySet[Alert]:
    """An alert with no tenant is about the installation, and one of a similar tenant names another tenant."""
    alerts = alerts.exclude(kind=SUMMARY)
    return rows_of(alerts, reach).exclude(kind=Kind.SIMILAR_TENANT) if reach.is_limited else alerts
