"""Cohere v1 and v2. It bills `billed_units`, which can be far below the raw `tokens` beside them."""

from usage.metering.counts import Counts, Reading, nonzero
from usage.metering.formats.fields import first, part
from usage.metering.fragment import Fragment


def read(fragment: Fragment) -> Reading:
    billed = part(part(fragment, "usage"), "billed_units") or part(part(fragment, "meta"), "billed_units")
    if billed.keys().isdisjoint(("input_tokens", "output_tokens", "image_tokens")):
        return Reading()
    images = first(billed, "image_tokens")
    text = first(billed, "input_tokens")
    return Reading(Counts(text + images, first(billed, "output_tokens"), other=nonzero(inputImage=images)))
