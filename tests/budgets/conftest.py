import pytest
from django.utils import timezone

from tests.helpers import add_price, store
from usage import values


@pytest.fixture
def clock(monkeypatch):
    """Stops the time at 2026-11-02 10:00 UTC. Call it to move to another."""

    def move(moment):
        monkeypatch.setattr(timezone, "now", lambda: values.moment(moment))

    move("2026-11-02T10:00:00Z")
    return move


@pytest.fixture
def priced(db):
    """A thousand tokens in cost $0.01, and a thousand out $0.10, so the default call costs $0.02."""
    add_price(input="10", output="100")


@pytest.fixture
def commit(django_capture_on_commit_callbacks):
    """Stores calls, and runs what follows their commit."""

    def commit(*calls):
        with django_capture_on_commit_callbacks(execute=True):
            store(*calls)

    return commit
