import pytest

from tests.billing.clouds import Reconciler


@pytest.fixture
def reconcile(catalogue, tmp_path):
    return Reconciler(tmp_path)
