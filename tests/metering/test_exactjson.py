import json

from hypothesis import given
from hypothesis import strategies as st

from usage.exactjson import is_longer_array

TEXT = st.text('[]{},"\\a', max_size=5)
VALUES = st.recursive(TEXT | st.integers(), lambda inner: st.lists(inner) | st.dictionaries(TEXT, inner), max_leaves=12)


@given(VALUES, st.integers(1, 5))
def test_an_arrays_items_are_counted_whatever_they_hold(value, limit):
    assert is_longer_array(json.dumps(value).encode(), limit) == (isinstance(value, list) and len(value) > limit)
