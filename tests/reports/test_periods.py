from datetime import date

import pytest

from usage.errors import BadInput
from usage.period import Period


@pytest.fixture(autouse=True)
def end_of_march(monkeypatch):
    monkeypatch.setattr("usage.period.today", lambda: date(2026, 3, 30))


def span(period):
    return f"{period.first}/{period.last}"


@pytest.mark.parametrize(
    ("given", "days", "compared_with"),
    [
        (["today"], "2026-03-30/2026-03-30", "2026-03-29/2026-03-29"),
        (["yesterday"], "2026-03-29/2026-03-29", "2026-03-28/2026-03-28"),
        (["7d"], "2026-03-24/2026-03-30", "2026-03-17/2026-03-23"),
        (["thisMonth"], "2026-03-01/2026-03-30", "2026-02-01/2026-02-28"),
        (["lastMonth"], "2026-02-01/2026-02-28", "2026-01-01/2026-01-31"),
        (["2026-01"], "2026-01-01/2026-01-31", "2025-12-01/2025-12-31"),
        ([None, "2025-11-01", "2025-11-30"], "2025-11-01/2025-11-30", "2025-10-01/2025-10-31"),
        ([None, "2026-03-01", "2026-03-07"], "2026-03-01/2026-03-07", "2026-02-22/2026-02-28"),
        (["7d", None, "2026-01-07"], "2026-01-01/2026-01-07", "2025-12-25/2025-12-31"),
        (["2026-01", "2026-01-30"], "2026-01-30/2026-01-31", "2026-01-28/2026-01-29"),
    ],
)
def test_a_period_has_its_days_and_those_that_it_is_compared_with(given, days, compared_with):
    period = Period.parse(*given)

    assert (span(period), span(period.previous)) == (days, compared_with)


def test_a_month_so_far_is_compared_with_the_same_days_of_the_month_before(monkeypatch):
    monkeypatch.setattr("usage.period.today", lambda: date(2026, 1, 9))

    assert span(Period.parse("thisMonth").previous) == "2025-12-01/2025-12-09"
    assert span(Period.parse_month("thisMonth")) == "2026-01-01/2026-01-31"


def test_the_last_30_days_are_compared_with_30_days_on_the_30th_too(monkeypatch):
    monkeypatch.setattr("usage.period.today", lambda: date(2026, 11, 30))

    assert span(Period.parse("30d").previous) == "2026-10-02/2026-10-31"


@pytest.mark.parametrize("name", ["2026-13", "2026-1", "0000-01", "9999-12", "week", "2026-11-01"])
def test_a_period_that_is_none_names_the_field(name):
    with pytest.raises(BadInput, match=r"^period"):
        Period.parse(name)
