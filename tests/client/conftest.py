import logging
import socket

import pytest

from costtracker_client.logs import warn_once
from tests.client.app import App
from tests.client.clouds import Clouds
from tests.client.standins import Gateway


@pytest.fixture
def provider(monkeypatch):
    with Clouds() as standin:
        # So that even a client made with no base URL reaches only the stand-in.
        for name in ("OPENAI_BASE_URL", "OPENAI_API_BASE"):
            monkeypatch.setenv(name, f"{standin.url}/v1")
        for name in ("ANTHROPIC_BASE_URL", "ANTHROPIC_API_URL"):
            monkeypatch.setenv(name, standin.url)
        for name in ("OPENAI_API_KEY", "ANTHROPIC_API_KEY"):
            monkeypatch.setenv(name, "none")
        for name in ("LANGSMITH_TRACING", "LANGSMITH_TRACING_V2", "LANGCHAIN_TRACING_V2"):
            monkeypatch.setenv(name, "false")
        monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        yield standin


@pytest.fixture
def app(live, provider, caplog):
    """Within its tenant's context. Afterwards, checks that no text was sent and that metering hid no fault."""
    warn_once.cache_clear()
    with Gateway(live.url) as gateway:
        app = App(live, provider, gateway)
        with app.tracker.context(tenant=app.tenant):
            yield app
        for tracker in app.trackers:
            tracker.uninstrument()
            tracker.close(0.1)
    assert not [body for _, body in gateway.seen if b"private" in body]
    logged = caplog.get_records("call")
    assert not [record for record in logged if record.name == "costtracker_client" and record.levelno >= logging.ERROR]


@pytest.fixture
def closed_url():
    """A port of our own on which nothing listens."""
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{reserved.getsockname()[1]}"
