from hashlib import sha256

from django.db import connection, transaction
from django.utils import timezone
from django_q.tasks import async_task

from usage.models import Alert

# An index entry holds about 2,700 bytes, and a character takes up to four.
_MAX_CAUSE = 500


def raise_alert(kind: str, severity: str, tenant_id: int | None, message: str, *, cause: str, link: str = "") -> bool:
    """Record an alert, unless one has this kind, tenant and cause. Returns whether it is new.

    Put the period into `cause`. `message` is plain text, and `link` is a path in the admin. Inside a transaction,
    the alert commits or rolls back with it.
    """
    if len(cause) > _MAX_CAUSE:
        cause = f"{cause[:_MAX_CAUSE]} {sha256(cause.encode()).hexdigest()}"
    with connection.cursor() as cursor:
        cursor.execute(
            """
            INSERT INTO usage_alert
                (kind, severity, tenant_id, cause, message, link, created_at, routed, acknowledged_by)
            VALUES (%s, %s, %s, %s, %s, %s, %s, false, '') ON CONFLICT DO NOTHING RETURNING id
            """,
            [str(kind), str(severity), tenant_id, cause, message, link, timezone.now()],
        )
        row = cursor.fetchone()
    if row:
        transaction.on_commit(lambda: _hasten(row[0]), robust=True)
    return row is not None


def _hasten(alert_id: int) -> None:
    # The task that an earlier alert is waiting for will take this one too.
    if not Alert.objects.filter(routed=False, id__lt=alert_id).exists():
        wake_worker()


def wake_worker() -> None:
    """Deliver now: the schedule alone can take a minute and a half."""
    # Outside a transaction the broker may close our connection, and with it a job's advisory lock.
    with transaction.atomic():
        async_task("usage.alerts.tasks.deliver_alerts", task_name="Deliver alerts", save=False)
