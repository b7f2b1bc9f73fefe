from decimal import Decimal

import pytest

from tests.backfill.executions import lines
from tests.backfill.helpers import command, correct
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


@pytest.fixture
def load(catalogue, tmp_path):
    """Runs `import_executions` on documents, or on a file's text, and returns its reply."""

    def load(documents, *options):
        path = tmp_path / "executions.json"
        path.write_text(documents if isinstance(documents, str) else lines(documents))
        return command("import_executions", path, *options)

    return load
