"""A restore takes the tables back to those of its backup, whatever they hold."""

from importlib import import_module

import pytest
from django.apps import apps

from tests.budgets.helpers import add_budget
from usage.models import Budget, TopUp

filling = import_module("usage.migrations.0029_fill_totals_for_budgets")


@pytest.mark.parametrize("terms", [{"tenant": None, "shared": True}, {"model": "m"}, {"period": "total"}])
def test_a_budget_that_earlier_tables_would_take_for_another_is_dropped(api, terms):
    for route in (add_budget(api, hardLimit=1, userId="*"), add_budget(api, hardLimit=2, **terms)):
        api.post(f"{route}/top-ups", {"amount": 1})
    filling.drop_new_kinds_of_budget(apps, None)
    assert (Budget.objects.get().hard_limit, TopUp.objects.count()) == (1, 1)
