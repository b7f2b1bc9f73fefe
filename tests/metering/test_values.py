import pytest

from usage import values
from usage.errors import BadInput


def test_a_million_digits_and_a_letter_are_refused_without_backtracking():
    """A pattern that backtracks would take hours."""
    with pytest.raises(BadInput, match="must be a number"):
        values.number("9" * 1_000_000 + "x")
