import pytest

from tests.billing.spending import add_dollar_price


@pytest.fixture
def priced(db):
    add_dollar_price()
