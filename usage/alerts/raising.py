from collections.abc import Sequence
from hashlib import sha256
from typing import NamedTuple

from django.db import connection, transaction
from django.db.models import F, Q, QuerySet, TextField, Value
from django.db.models.functions import Cast, Concat
from django.utils import timezone
from django_q.tasks import async_task

from usage.days import day_of
from usage.models import Alert
from usage.period import midnight, today

# An index entry holds about 2,700 bytes, and a character takes up to four.
_MAX_CAUSE = 500
MOST_A_DAY = 10
"""The limit for one kind and tenant, for alerts whose causes are names that callers choose."""
MANY = "many"
ENDED_BY = "costtracker, as its cause has ended"


class Finding(NamedTuple):
    cause: str
    message: str
    link: str


def raise_alert(kind: str, severity: str, tenant_id: int | None, message: str, *, cause: str, link: str = "") -> bool:
    """Record an alert, unless one has this kind, tenant and cause. Returns whether it is new.

    Put the period into `cause`. `message` is plain text, and `link` is a path in the admin. Inside a transaction,
    the alert commits or rolls back with it.
    """
    with connection.cursor() as cursor:
        cursor.execute(
            """
            INSERT INTO usage_alert
                (kind, severity, tenant_id, cause, message, link, created_at, routed, acknowledged_by)
            VALUES (%s, %s, %s, %s, %s, %s, %s, false, '') ON CONFLICT DO NOTHING RETURNING id
            """,
            [str(kind), str(severity), tenant_id, stored_cause(cause), message, link, timezone.now()],
        )
        row = cursor.fetchone()
    if row:
        transaction.on_commit(lambda: _hasten(row[0]), robust=True)
    return row is not None


def stored_cause(cause: str) -> str:
    if len(cause) <= _MAX_CAUSE:
        return cause
    return f"{cause[:_MAX_CAUSE]} {sha256(cause.encode()).hexdigest()}"


def raise_sparingly(kind: str, severity: str, tenant_id: int, findings: Sequence[Finding]) -> None:
    """Raise an alert for each new finding. If that would pass `MOST_A_DAY`, raise one that sums them up."""
    day = today()
    alerts = Alert.objects.filter(kind=kind, tenant_id=tenant_id)
    causes = {stored_cause(finding.cause): finding for finding in findings}
    told = dict(
        alerts.filter(Q(cause__in=causes) | Q(created_at__gte=midnight(day))).values_list("cause", "created_at")
    )
    new = [finding for cause, finding in causes.items() if cause not in told]
    told_today = [raised_at for raised_at in told.values() if day_of(raised_at) == day]
    if new and len(told_today) + len(new) > MOST_A_DAY:
        others = f"{len(new) - 1:,} more came with it, and others" if len(new) > 1 else "Others"
        message = f"{new[0].message} {others} like it get no alerts of their own today."
        new = [Finding(f"{day} {MANY}", message, new[0].link)]
    for finding in new:
        raise_alert(kind, severity, tenant_id, finding.message, cause=finding.cause, link=finding.link)


def end_alerts(alerts: QuerySet[Alert], *, may_return: bool = True) -> None:
    """Close alerts whose cause has ended. With `may_return`, the same cause can raise a new alert later."""
    now = timezone.now()
    alerts.filter(acknowledged_at=None).update(acknowledged_at=now, acknowledged_by=ENDED_BY)
    cause = Concat(Value("ended "), Cast("id", TextField()), Value(": "), "cause", output_field=TextField())
    alerts.update(ended_at=now, cause=cause if may_return else F("cause"))


def acknowledge(alerts: QuerySet[Alert], by: str) -> int:
    """Returns how many were still open. The others keep whoever acknowledged them first."""
    return alerts.filter(acknowledged_at=None).update(acknowledged_at=timezone.now(), acknowledged_by=by)


def _hasten(alert_id: int) -> None:
    # The task that an earlier alert is waiting for will take this one too.
    if not Alert.objects.filter(routed=False, id__lt=alert_id).exists():
        wake_worker()


def wake_worker() -> None:
    """Deliver now: the schedule alone can take a minute and a half."""
    # Outside a transaction the broker may close our connection, and with it a job's advisory lock.
    with transaction.atomic():
        async_task("usage.alerts.tasks.deliver_alerts", task_name="Deliver alerts", save=False)
