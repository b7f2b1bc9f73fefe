import gc
import os

import pytest
from django.db import connection
from hypothesis import HealthCheck, is_hypothesis_test, settings

from costtracker import startup
from costtracker.db import embedded
from tests.helpers import Api
from tests.installation import Installation, migrated_template
from usage import days
from usage.prices.catalogue_sync import load_prices

settings.register_profile("repeatable", deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
settings.load_profile("repeatable")

_catalogue_dump = {}
# These take longest. Were they to start last, the other cores would stand idle at the end.
LONG_FILES = (
    *("tests/history/test_histories.py", "tests/jobs/test_faults.py", "tests/operations/", "tests/released/"),
    *("tests/admin/test_every_page.py", "tests/admin/test_browser", "tests/access/test_walk.py"),
)
# A test is also slow if it starts the product in a process of its own, draws the admin's pages, or generates examples.
SLOW_FIXTURES = {"live", "installation", "capped", "admin_client", "login"}

# Each worker may be running several real servers at once.
_ROOM_FOR_ALL = "--max_connections=300"

# Tests need not survive a power cut. The benchmarks start the same server without this, and so wait for the disk.
if data_dir := connection.settings_dict.get("EMBEDDED_IN"):
    embedded.server(data_dir).options = ["--fsync=off", "--full_page_writes=off", _ROOM_FOR_ALL]


def pytest_addoption(parser):
    parser.addoption("--histories", type=int, help="Try this many random histories, in place of the few seeded ones.")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """One more than there are cores, since a test of real processes spends much of its time waiting."""
    return (os.cpu_count() or 1) + 1


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Otherwise each full garbage collection in a test walks over all that the SDKs' imports have made."""
    startup.pause_collection()
    try:
        return (yield)
    finally:
        startup.resume_collection()
        gc.set_threshold(20_000)


def pytest_make_parametrize_id(val, argname):
    """Every worker must give a test the same id, and the bytes of a gzip or zip file hold the time it was made."""
    return argname if isinstance(val, bytes) else None


def pytest_itemcollected(item):
    has_examples = is_hypothesis_test(item.function)
    if item.nodeid.startswith(LONG_FILES) or SLOW_FIXTURES.intersection(item.fixturenames) or has_examples:
        item.add_marker(pytest.mark.slow)


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: not item.nodeid.startswith(LONG_FILES))


@pytest.fixture(scope="session")
def django_db_modify_db_settings(django_db_modify_db_settings_parallel_suffix):
    connection.settings_dict["TEST"]["TEMPLATE"] = migrated_template()


@pytest.fixture
def catalogue(db):
    """The real catalogue. Without this fixture the price book is empty. It is loaded once, then copied."""
    with connection.cursor() as cursor:
        for table, dump in _catalogue_dump.items():
            with cursor.copy(f"COPY {table} FROM STDIN") as copy:
                copy.write(dump)
        if not _catalogue_dump:
            load_prices()
            for table, rows in {"provider": "true", "llmmodel": "match IS NOT NULL", "price": "from_catalogue"}.items():
                with cursor.copy(f"COPY (SELECT * FROM usage_{table} WHERE {rows}) TO STDOUT") as copy:
                    _catalogue_dump[f"usage_{table}"] = b"".join(copy)


@pytest.fixture(autouse=True)
def utc_days():
    """A process keeps a copy of the time zone, which a test's rollback does not reach."""
    yield
    days.adopt(days.Days())


@pytest.fixture
def api(db):
    return Api()


@pytest.fixture
def installation():
    with Installation() as fresh:
        yield fresh


@pytest.fixture(scope="session")
def live():
    """A running `serve` that tests share, so each uses tenants of its own. Has `url`, `key` and `installation`."""
    with Installation() as shared, shared.serve() as server:
        server.installation, server.key = shared, shared.key()
        yield server
