import pytest

from tests.helpers import add_price
from tests.langfuse.standin import StandIn
from tests.langfuse.syncing import add_project
from usage.sources.langfuse import client


@pytest.fixture(autouse=True)
def short_backoff(monkeypatch):
    monkeypatch.setattr(client, "BACKOFF", (0.001, 0.002, 0.004, 0.008))


@pytest.fixture
def server(request):
    """Langfuse 4, unless a test is marked `both_apis`."""
    with StandIn(getattr(request, "param", 4)) as stand_in:
        yield stand_in


@pytest.fixture
def project(db, server):
    """The stand-in's usual generation costs $0.0015."""
    add_price("claude-haiku-4-5", "anthropic", input="1", output="5", cacheRead="0.1", cacheWrite="1.25")
    return add_project(server)
