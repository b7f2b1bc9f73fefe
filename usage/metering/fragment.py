"""From a response, or its stream events, to the small fragment that we keep of it.

A fragment holds every number of the usage, the model and the service tier, and never a prompt or an answer. Its keys
are snake_case and it has no nulls, so a body and its SDK's dump give the same one. The parsers in `formats` read only
fragments, which lets a later release reprice what this one could not read.
"""

from usage.metering.bodies import of_body
from usage.metering.streams import of_stream
from usage.metering.usage_objects import Fragment, snake_case

__all__ = ["Fragment", "fragment_of", "snake_case"]


def fragment_of(response: object) -> Fragment:
    if isinstance(response, dict):
        return of_body(response)
    if isinstance(response, list):
        return of_stream([event for event in response if isinstance(event, dict)])
    return {}
