"""Ollama's own API."""

from usage.metering.counts import Counts, Reading
from usage.metering.formats.fields import first
from usage.metering.fragment import Fragment


def read(fragment: Fragment) -> Reading:
    return Reading(Counts(first(fragment, "prompt_eval_count"), first(fragment, "eval_count")))
