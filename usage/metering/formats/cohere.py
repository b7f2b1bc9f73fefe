"""Cohere v1 and v2. It bills `billed_units`, which can be far below the raw `tokens` beside them."""

from usage.metering.counts import Counts, Reading, nonzero
from usage.metering.formats.accounting import Fields
from usage.metering.formats.fields import part
from usage.metering.fragment import Fragment

_SPELLINGS = {
    "text": ["billed_units.input_tokens"],
    "images": ["billed_units.image_tokens"],
    "output": ["billed_units.output_tokens"],
}
_FREE = ["tokens.input_tokens", "tokens.output_tokens", "cached_tokens"]
_V1, _V2 = Fields("meta", _SPELLINGS, free=_FREE), Fields("usage", _SPELLINGS, free=_FREE)


def recognises(fragment: Fragment) -> bool:
    return "meta" in fragment or "billed_units" in part(fragment, "usage")


def read(fragment: Fragment) -> Reading:
    fields = _V2 if "billed_units" in part(fragment, "usage") else _V1
    found, unread = fields.place(fragment)
    billed = part(part(fragment, fields.usage_key), "billed_units")
    if billed.keys().isdisjoint(("input_tokens", "output_tokens", "image_tokens")):
        return Reading(unread=unread)
    counts = Counts(found["text"] + found["images"], found["output"], other=nonzero(inputImage=found["images"]))
    return Reading(counts, unread=unread)
