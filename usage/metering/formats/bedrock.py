"""Bedrock's Converse. Its input leaves out cache reads and writes, unless its total shows otherwise."""

from usage.metering.counts import Counts, Reading
from usage.metering.formats.fields import first, part, parts
from usage.metering.fragment import Fragment


def read(fragment: Fragment) -> Reading:
    usage = fragment["usage"]
    prompt, output = first(usage, "input_tokens"), first(usage, "output_tokens")
    cached = first(usage, "cache_read_input_tokens", "cache_read_input_token_count")
    write = first(usage, "cache_write_input_tokens", "cache_write_input_token_count")
    inclusive = first(usage, "total_tokens") == prompt + output and cached + write <= prompt
    counts = Counts(
        input=prompt if inclusive else prompt + cached + write,
        output=output,
        cache_read=cached,
        cache_write=write,
        cache_write_1h=sum(
            first(ttl, "input_tokens") for ttl in parts(usage, "cache_details") if ttl.get("ttl") == "1h"
        ),
        reasoning=first(part(usage, "output_tokens_details"), "thinking_tokens"),
    )
    return Reading(counts)
