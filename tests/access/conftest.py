import pytest

from costtracker.limited_groups import create_group
from tests.access.company import member_of


@pytest.fixture
def team(db):
    """Makes a client that is logged in as the only member of a new limited group."""

    def client_of(*slugs, centres=(), edit_budgets=False):
        name = f"team of {slugs} {centres} {edit_budgets}"
        return member_of(create_group(name, slugs, centres, edit_budgets, None)[0].group)

    return client_of
