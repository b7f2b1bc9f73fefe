"""Getting each alert, at least once, to the admin's channels and to the URLs in the environment."""

import logging
import os
import time
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from datetime import timedelta
from hashlib import sha256

from django.db import transaction
from django.db.models import QuerySet
from django.urls import reverse
from django.utils import timezone

from usage.alerts.raising import wake_worker
from usage.alerts.sending import INFO, send
from usage.links import site_url
from usage.models import Alert, Channel, Delivery
from usage.models.alerts import ALERT_URLS, SUMMARY, Severity

MOST_AT_ONCE = 16

Key = tuple[int | None, str]


@dataclass(frozen=True)
class Destination:
    name: str
    url: str = field(repr=False)
    channel: Channel | None = None

    @classmethod
    def of(cls, channel: Channel) -> "Destination":
        return cls(channel.name, channel.url, channel)

    @property
    def key(self) -> Key:
        return (self.channel.id, "") if self.channel else (None, sha256(os.fsencode(self.url)).hexdigest()[:16])

    def wants(self, alert: Alert) -> bool:
        return self.channel is None or self.channel.wants(alert)


def from_environment() -> list[Destination]:
    urls = dict.fromkeys(os.environ.get(ALERT_URLS, "").split())
    return [Destination(f"URL {number} of {ALERT_URLS}", url) for number, url in enumerate(urls, 1)]


def destinations() -> dict[Key, Destination]:
    found = [*map(Destination.of, Channel.objects.filter(enabled=True)), *from_environment()]
    return {destination.key: destination for destination in found}


def send_tests(chosen: Iterable[Destination]) -> list[tuple[Destination, str]]:
    """Send a test message to each destination. Returns each with its error, or ""."""
    link = site_url(reverse("admin:usage_alert_changelist"))

    def test(to: Destination) -> tuple[Destination, str]:
        return to, send(to.url, Severity.WARNING, "Test from costtracker", f"{to.name} works.", link)

    with ThreadPoolExecutor(MOST_AT_ONCE) as pool:
        return list(pool.map(test, list(chosen)))


logger = logging.getLogger(__name__)

FIRST_WAIT = timedelta(seconds=15)
LONGEST_WAIT = timedelta(minutes=10)
GIVE_UP_AFTER = timedelta(days=3)
_PASS_SECONDS = 60
_BATCH = 1000


def deliver_due() -> None:
    """Send in rounds, one message to every destination at once. Only one process may be in here.

    A destination that fails sits out the remaining rounds, so an outage costs the others one timeout at most.
    """
    failed: set[Key] = set()
    deadline = time.monotonic() + _PASS_SECONDS
    with ThreadPoolExecutor(MOST_AT_ONCE) as pool:
        while time.monotonic() < deadline:
            known = destinations()
            routed = _route(known)
            due = [delivery for delivery in _next_for_each() if delivery.key not in failed]
            if not (due or routed):
                return
            sending = [(delivery, pool.submit(_attempt, delivery, known.get(delivery.key))) for delivery in due]
            for delivery, outcome in sending:
                _note(delivery, outcome.result(), can_retry=delivery.key in known)
                if delivery.due_at:
                    failed.add(delivery.key)


@transaction.atomic
def _route(known: dict[Key, Destination]) -> bool:
    alerts = list(Alert.objects.filter(routed=False).order_by("id")[:_BATCH])
    Delivery.objects.bulk_create(
        Delivery(alert=alert, channel_id=channel_id, url_digest=digest, due_at=timezone.now())
        for alert in alerts
        for (channel_id, digest), destination in known.items()
        if destination.wants(alert)
    )
    return bool(Alert.objects.filter(id__in=[alert.id for alert in alerts]).update(routed=True))


def _next_for_each() -> QuerySet[Delivery]:
    """Each destination's least tried delivery, so that a message that is always rejected blocks no other."""
    due = Delivery.objects.filter(due_at__lte=timezone.now()).select_related("alert__tenant", "channel")
    return due.order_by("channel_id", "url_digest", "attempts", "id").distinct("channel_id", "url_digest")


def _attempt(delivery: Delivery, destination: Destination | None) -> str:
    if destination is None:
        return "The channel was turned off, or the URL was removed."
    alert, reached = delivery.alert, set(delivery.reached)
    severity, title = (INFO, str(alert)) if alert.kind == SUMMARY else (alert.severity, f"[{alert.severity}] {alert}")
    error = send(destination.url, severity, title, alert.message, alert.url, reached)
    delivery.reached = sorted(reached)
    return error


def _note(delivery: Delivery, error: str, *, can_retry: bool) -> None:
    now = timezone.now()
    delivery.due_at = None
    if error:
        logger.warning("Alert %s did not reach %s: %s", delivery.alert_id, delivery.destination, error)
        if can_retry and now - delivery.alert.created_at < GIVE_UP_AFTER:
            delivery.due_at = now + min(FIRST_WAIT * 2 ** min(delivery.attempts, 10), LONGEST_WAIT)
    # `save` would fail if an admin had deleted the channel meanwhile.
    Delivery.objects.filter(id=delivery.id).update(
        attempts=delivery.attempts + 1,
        due_at=delivery.due_at,
        delivered_at=None if error else now,
        error=error or delivery.error,
        reached=delivery.reached,
    )


def retry(deliveries: QuerySet[Delivery]) -> int:
    """Make the undelivered ones due now, and return how many there are."""
    count = deliveries.filter(delivered_at=None).update(due_at=timezone.now())
    wake_worker()
    return count
