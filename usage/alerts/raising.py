from hashlib import sha256

from django.db import connection
from django.utils import timezone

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
        return cursor.fetchone() is not None
