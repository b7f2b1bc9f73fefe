from tests.alerts.conftest import inbox  # noqa: F401
from tests.budgets.conftest import clock, priced  # noqa: F401
