from decimal import Decimal

import pytest

from tests.backfill.helpers import correct
from tests.helpers import add_price, call, store


@pytest.fixture
def mistyped(db):
    """Each call has 1,000 tokens in and 100 out, and was stored at $0.031 instead of $0.004."""
    add_price(input="30", output="10")
    store(
        call("a", runId="r1", stepName="route"),
        call("b", runId="r1", calledAt="2026-11-03T23:59:59Z"),
        call("c", tenant="globex", calledAt="2026-11-04T00:00:00Z", model="m-2026-01-01"),
    )
    correct(input=Decimal(3))
