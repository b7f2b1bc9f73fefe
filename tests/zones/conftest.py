import zoneinfo

import pytest
from django.db import connection

from tests.admin.conftest import login as login
from tests.billing.spending import add_dollar_price


@pytest.fixture
def priced(db):
    add_dollar_price()


@pytest.fixture(autouse=True)
def same_rules(db):
    """Python reads PostgreSQL's copy of the zones' rules. The machine's may be newer, and a zone is then refused."""
    with connection.cursor() as cursor:
        cursor.execute("SELECT setting || '/timezone' FROM pg_config WHERE name = 'SHAREDIR'")
        zoneinfo.reset_tzpath([*cursor.fetchone(), *zoneinfo.TZPATH])
    zoneinfo.ZoneInfo.clear_cache()
    yield
    zoneinfo.reset_tzpath()
    zoneinfo.ZoneInfo.clear_cache()
