"""One real server, which stalled uploads, killed workers and a lost connection must not stop."""

import http.client
import json
import os
import select
import signal
import socket
import time
import urllib.error
import urllib.request
from pathlib import Path
from urllib.parse import urlsplit

import pytest
import requests
from django.utils import timezone

from tests.helpers import call
from tests.installation import Installation, descendants, wait_for

DIE_ON_ALERT = """
    CREATE FUNCTION die() RETURNS trigger LANGUAGE plpgsql
        AS 'BEGIN PERFORM pg_terminate_backend(pg_backend_pid()), pg_sleep(5); RETURN NEW; END';
    CREATE TRIGGER die BEFORE INSERT ON usage_alert FOR EACH ROW EXECUTE FUNCTION die()
"""


@pytest.fixture(scope="module")
def server():
    with Installation(COSTTRACKER_WEB_WORKERS="1") as installation, installation.serve() as running:
        running.installation = installation
        running.headers = {"Authorization": f"Bearer {installation.key()}"}
        yield running


@pytest.fixture(scope="module")
def stalled(server):
    """The tests in between run while these wait for their time-out."""
    uploads = [begin_upload(server, 1000, b'{"id": ') for _ in range(24)]
    yield uploads
    for upload in uploads:
        upload.close()


def begin_upload(server, length, start):
    upload = http.client.HTTPConnection(urlsplit(server.url).netloc, timeout=60)
    upload.request("POST", "/api/calls", start, server.headers | {"Content-Length": str(length)})
    return upload


def post(server, path, body=None):
    return requests.post(server.url + path, json=body, headers=server.headers, timeout=60)


def test_others_are_answered_while_uploads_are_stalled(server, stalled):
    address = urlsplit(server.url)
    half_headers = [socket.create_connection((address.hostname, address.port)) for _ in range(8)]
    for each in half_headers:
        each.sendall(b"POST /api/calls HTTP/1.1\r\nHo")
    assert post(server, "/api/calls", call("beside the stalled")).json()["accepted"] == 1
    waiting = [upload.sock for upload in stalled] + half_headers
    assert select.select(waiting, [], [], 0)[0] == []
    for each in half_headers:
        each.close()


def test_a_slow_upload_that_keeps_moving_succeeds(server):
    body = json.dumps(call("slow")).encode()
    upload = begin_upload(server, len(body), b"")
    for start in range(0, len(body), 40):
        time.sleep(0.4)
        upload.send(body[start : start + 40])
    assert json.load(upload.getresponse())["accepted"] == 1


@pytest.mark.parametrize(("has_key", "status", "cause"), [(True, 413, "10 MB"), (False, 401, "API key")])
def test_a_sender_that_reads_only_after_sending_learns_why_it_was_refused(server, has_key, status, cause):
    request = urllib.request.Request(f"{server.url}/api/calls", b" " * (40 << 20), server.headers if has_key else {})
    with pytest.raises(urllib.error.HTTPError) as refusal:
        urllib.request.urlopen(request, timeout=60)
    assert refusal.value.status == status
    assert cause in json.load(refusal.value)["detail"]


def test_a_call_full_of_numbers_that_we_do_not_need_takes_little_memory(server):
    def peak_megabytes():
        statuses = [Path(f"/proc/{pid}/status").read_text() for pid in processes(server, b"gunicorn")]
        return sum(int(status.partition("VmHWM:")[2].split()[0]) for status in statuses) >> 10

    response = {"data": [{"embedding": [0.5] * 1300}] * 2000, "usage": {"prompt_tokens": 7, "total_tokens": 7}}
    body = json.dumps(call("embeddings", response=response, metadata={"weights": [0.25, 2]}), separators=",:")
    before = peak_megabytes()
    assert requests.post(f"{server.url}/api/calls", body, headers=server.headers).json()["accepted"] == 1
    assert peak_megabytes() - before < 80
    with server.installation.connect() as database:
        stored = database.execute("SELECT input_tokens, metadata FROM usage_call WHERE external_id = 'embeddings'")
        assert stored.fetchall() == [(7, {"weights": [0.25, 2]})]


def test_losing_postgres_while_a_batch_raises_its_alerts_is_a_503(server):
    large = call("large", 900_000, calledAt=timezone.now().isoformat())
    with server.installation.connect() as database:
        database.execute(DIE_ON_ALERT)
        reply = post(server, "/api/calls", large)
        database.execute("DROP TRIGGER die ON usage_alert")
    assert (reply.status_code, reply.headers["Retry-After"]) == (503, "2")
    assert post(server, "/api/calls", large).json()["accepted"] == 1


def processes(server, word):
    return [pid for pid in descendants(server.pid) if word in Path(f"/proc/{pid}/cmdline").read_bytes()]


def run_a_job(server):
    job = post(server, "/api/dashboard/reprice?dryRun=false&background=true").json()["url"]
    wait_for(lambda: requests.get(server.url + job, headers=server.headers).json()["finishedAt"], 60)
    with server.installation.connect() as database:
        wait_for(lambda: not database.execute("SELECT FROM django_q_ormq").rowcount)


@pytest.mark.parametrize("killed", [slice(2, None), slice(1, 2)], ids=["workers, monitor and pusher", "sentinel"])
def test_work_goes_on_after_kill_9_on_the_idle_processes_of_a_cluster(server, killed):
    run_a_job(server)
    cluster = processes(server, b"qcluster")
    assert len(cluster) == 6
    for pid in cluster[killed]:
        os.kill(pid, signal.SIGKILL)
    run_a_job(server)
    assert processes(server, b"qcluster")[0] == cluster[0]
    assert [pid for pid in cluster[2:] if is_running(pid)] == []


def is_running(pid):
    status = Path(f"/proc/{pid}/status")
    return status.exists() and "zombie" not in status.read_text()


def test_a_stalled_upload_is_told_to_send_again(server, stalled):
    replies = [upload.getresponse() for upload in stalled]
    assert {reply.status for reply in replies} == {408}
    assert "nothing arrived for 20 seconds" in json.load(replies[0])["detail"]
    assert "Socket error" not in server.output()
