from datetime import timedelta

import pytest
from django.utils import timezone

from tests.helpers import add_price, call, store
from usage.diagnostics.cache_losses import look_for_cache_losses
from usage.models import Alert

pytestmark = pytest.mark.django_db


def alerts_after(days_ago, written, read=0):
    add_price(input="3", output="15", cacheRead="0.3", cacheWrite="3.75")
    usage = {"inputTokens": written + read, "cacheWriteTokens": written, "cacheReadTokens": read}
    store(call("a", calledAt=timezone.now() - timedelta(days=days_ago), usage=usage))
    look_for_cache_losses()
    look_for_cache_losses()
    return list(Alert.objects.filter(kind="cacheLoss"))


def test_a_day_of_writes_that_were_never_read_raises_one_alert(admin_client):
    (alert,) = alerts_after(1, written=40_000)
    assert "lost acme $0.03" in alert.message
    assert admin_client.get(alert.link).status_code == 200


@pytest.mark.parametrize(
    ("days_ago", "written", "read", "alerts"),
    [(1, 40_000, 40_000, 0), (0, 40_000, 0, 0), (0, 2_000_000, 0, 1), (5, 2_000_000, 0, 0)],
    ids=["reads paid for the writes", "a small loss so far today", "a large loss today", "old history"],
)
def test_only_a_recent_loss_that_is_real_raises_an_alert(days_ago, written, read, alerts):
    assert len(alerts_after(days_ago, written, read)) == alerts
