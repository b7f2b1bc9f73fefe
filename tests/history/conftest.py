import pytest

from backfill import planning
from tests.admin.conftest import login as login
from tests.helpers import add_price


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(planning, "BATCH_SIZE", 2)


@pytest.fixture
def priced(db):
    """A call of 1,000 tokens in and 100 out costs $0.004."""
    return add_price(input="3", output="10")
