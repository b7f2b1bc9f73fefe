"""For apps whose calls reach costtracker through Langfuse, and not through a Tracker."""

from contextlib import AbstractContextManager
from typing import Any

from langfuse import propagate_attributes

from costtracker_client.scope import label


def langfuse_context(
    *, case_id: object = None, user_id: object = None, **attributes: Any
) -> AbstractContextManager[Any]:
    """Put the case and the user on every generation in this block.

    Langfuse drops an id that is not a short string, so ids of any type are made into one. Other keywords, such as
    `tags` and `trace_name`, go to `propagate_attributes`.
    """
    return propagate_attributes(
        session_id=None if case_id is None else label(case_id),
        user_id=None if user_id is None else label(user_id),
        **attributes,
    )
