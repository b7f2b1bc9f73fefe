"""Ollama's own API."""

from usage.metering.counts import Counts, Reading
from usage.metering.formats.accounting import Fields
from usage.metering.fragment import Fragment

FIELDS = Fields("", {"input": ["prompt_eval_count"], "output": ["eval_count"]})


def recognises(fragment: Fragment) -> bool:
    return "prompt_eval_count" in fragment or "eval_count" in fragment


def read(fragment: Fragment) -> Reading:
    found, unread = FIELDS.place(fragment)
    return Reading(Counts(found["input"], found["output"]), unread=unread)
