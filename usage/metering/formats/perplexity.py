"""Perplexity's Sonar. Deep research bills reasoning and citations on top of the completion."""

import msgspec

from usage.metering.counts import Reading
from usage.metering.formats import openai
from usage.metering.formats.accounting import Fields
from usage.metering.formats.fields import label, part
from usage.metering.fragment import Fragment

_OWN_KEYS = frozenset({"citation_tokens", "num_search_queries"})
FIELDS = Fields(
    "usage",
    {
        **openai.SPELLINGS,
        "searches": [*openai.SPELLINGS["searches"], "num_search_queries"],
        "citations": ["citation_tokens"],
    },
    free=openai.FREE,
)


def recognises(fragment: Fragment) -> bool:
    usage = part(fragment, "usage")
    if "prompt_tokens" not in usage:
        return False
    if not _OWN_KEYS.isdisjoint(usage):
        return True
    return "reasoning_tokens" in usage and "sonar-deep-research" in label(fragment, "model")


def read(fragment: Fragment) -> Reading:
    found, unread = FIELDS.place(fragment)
    counts = openai.counts_of(found, fragment["usage"])
    output = found["output"] + found["citations"]
    # LiteLLM moves the reasoning into the details, where other models' is part of the completion.
    is_deep_research = found["citations"] or "sonar-deep-research" in label(fragment, "model")
    if "reasoning_tokens" in fragment["usage"] or is_deep_research or found["reasoning"] > found["output"]:
        output += found["reasoning"]
    output = max(output, counts.output)
    other = counts.other
    if found["citations"]:
        other = {**(other or {}), "outputCitation": found["citations"]}
    counts = msgspec.structs.replace(counts, output=output, reasoning=found["reasoning"], other=other)
    return openai.reading_of(fragment, counts, unread)
