import pytest
from django.contrib.auth.models import Permission

from usage.alerts.raising import raise_alert
from usage.alerts.tasks import deliver_alerts
from usage.models import Alert, Channel, Delivery

ALERTS, CHANNELS, DELIVERIES = (f"/admin/usage/{model}/" for model in ("alert", "channel", "delivery"))
FORM = {"name": "ops", "minimum_severity": "warning", "enabled": "on"}


@pytest.fixture
def failing(db, inbox):
    """An alert whose one delivery has failed."""
    inbox.status = 500
    Channel.objects.create(name="ops", url=f"json://{inbox.host}/hush-hush")
    raise_alert("caseSpike", "critical", None, "<script>case</script>", cause="c", link="/admin/")
    deliver_alerts()
    return Delivery.objects.get()


@pytest.fixture
def reader(client, django_user_model):
    user = django_user_model.objects.create_user("reader", is_staff=True)
    user.user_permissions.set(Permission.objects.filter(codename__startswith="view_"))
    client.force_login(user)
    return client


def act(client, page, action, row_id):
    return client.post(page, {"action": action, "_selected_action": row_id}, follow=True)


def test_pages_show_the_failure_and_never_the_url_or_a_callers_markup(admin_client, reader, failing):
    with_failure = [f"{ALERTS}{failing.alert_id}/change/", CHANNELS, DELIVERIES, f"{DELIVERIES}{failing.id}/change/"]
    for client in (admin_client, reader):
        for page in (*with_failure, ALERTS, f"{CHANNELS}{failing.channel_id}/change/"):
            reply = client.get(page)
            assert (reply.status_code, "error=500" in reply.text) == (200, page in with_failure), page
            assert "hush-hush" not in reply.text
            assert "<script>case" not in reply.text
        assert client.get(CHANNELS, {"url__contains": "hush"}).status_code == 400
        assert client.get(DELIVERIES, {"channel__url__contains": "hush"}).status_code == 400


def test_an_alert_is_acknowledged_by_name(admin_client, failing):
    act(admin_client, ALERTS, "acknowledge", failing.alert_id)
    assert Alert.objects.get(acknowledged_at__isnull=False).acknowledged_by == "admin"
    assert [admin_client.get(ALERTS, {"acknowledged": word}).context["cl"].result_count for word in ("no", "yes")] == [
        0,
        1,
    ]


def test_a_reader_cannot_acknowledge_retry_or_send_tests(reader, failing, inbox):
    act(reader, ALERTS, "acknowledge", failing.alert_id)
    act(reader, DELIVERIES, "retry_now", failing.id)
    act(reader, CHANNELS, "send_test", failing.channel_id)
    assert reader.post("/admin/alert-urls/test/").status_code == 403
    assert (Alert.objects.get().acknowledged_at, Delivery.objects.get().due_at) == (None, failing.due_at)
    assert len(inbox.tried) == 1


def test_a_delivery_that_was_given_up_can_be_retried(admin_client, failing, inbox):
    Delivery.objects.update(due_at=None)
    inbox.status = 200
    for _ in range(2):
        act(admin_client, DELIVERIES, "retry_now", failing.id)
        deliver_alerts()
    assert (Delivery.objects.get().state, len(inbox.received)) == ("delivered", 1)


def test_a_channels_url_is_checked_and_kept_when_left_empty(admin_client, inbox):
    refused = admin_client.post(f"{CHANNELS}add/", {**FORM, "new_url": f"nosuch://{inbox.host}/hush-hush"})
    assert ("does not understand" in refused.text, "hush-hush" in refused.text) == (True, False)
    admin_client.post(f"{CHANNELS}add/", {**FORM, "new_url": f"json://{inbox.host}/hook"})
    page = f"{CHANNELS}{Channel.objects.get().id}/change/"
    reply = admin_client.post(page, {**FORM, "name": "team", "usage_channel_save_and_test": ""}, follow=True)
    assert "Sent a test to team." in reply.text
    assert [(path, body["title"]) for path, body in inbox.received] == [("/hook", "Test from costtracker")]


def test_send_test_says_why_it_failed(admin_client, failing):
    text = act(admin_client, CHANNELS, "send_test", failing.channel_id).text
    assert "The test did not reach ops: Failed to send JSON" in text


def test_the_environments_urls_can_be_tested_but_not_read(admin_client, inbox, monkeypatch):
    monkeypatch.setenv("COSTTRACKER_ALERT_URLS", f"json://{inbox.host}/hush-hush")
    text = admin_client.post("/admin/alert-urls/test/", follow=True).text
    assert ("also goes to COSTTRACKER_ALERT_URLS: JSON." in text, "hush-hush" in text) == (True, False)
    assert inbox.tried == ["/hush-hush"]


def test_deleting_a_channel_takes_its_deliveries_and_leaves_the_alerts(admin_client, failing):
    admin_client.post(f"{CHANNELS}{failing.channel_id}/delete/", {"post": "yes"})
    assert [model.objects.count() for model in (Channel, Delivery, Alert)] == [0, 0, 1]
