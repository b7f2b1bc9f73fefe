"""OpenAI's Images. Output that is not said to be text is an image."""

import msgspec

from usage.metering.counts import Reading
from usage.metering.formats import openai
from usage.metering.formats.fields import first, label, part
from usage.metering.fragment import Fragment

_OUTPUT_DETAILS = "output_tokens_details"


def recognises(fragment: Fragment) -> bool:
    usage = part(fragment, "usage")
    if "gpt-image" in label(fragment, "model"):
        return "output_tokens" in usage or "completion_tokens" in usage
    if "output_tokens" not in usage:
        return False
    # A Responses body always has cached tokens among the details of its input, and details of its output.
    inputs = part(usage, "input_tokens_details")
    return "image_tokens" in inputs and "cached_tokens" not in inputs and _OUTPUT_DETAILS not in usage


def read(fragment: Fragment) -> Reading:
    found, unread = openai.FIELDS.place(fragment)
    counts = openai.counts_of(found, fragment["usage"])
    details = part(fragment["usage"], _OUTPUT_DETAILS) or part(fragment["usage"], "completion_tokens_details")
    images = counts.output - first(details, "text_tokens")
    if images > 0 and not found["outputImage"]:
        counts = msgspec.structs.replace(counts, other={**(counts.other or {}), "outputImage": images})
    return openai.reading_of(fragment, counts, unread)
