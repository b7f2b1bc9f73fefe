"""Audio that is billed by its length: OpenAI's and Groq's transcriptions, and Mistral's Voxtral."""

import msgspec

from usage.metering.counts import Reading
from usage.metering.formats import openai
from usage.metering.formats.accounting import Fields
from usage.metering.formats.fields import label, part
from usage.metering.fragment import Fragment

FIELDS = Fields("usage", {**openai.SPELLINGS, "seconds": ["seconds", "prompt_audio_seconds"]}, free=openai.FREE)


def recognises(fragment: Fragment) -> bool:
    usage = part(fragment, "usage")
    if usage:
        return "seconds" in usage or bool(usage.get("prompt_audio_seconds"))
    return "duration" in fragment and "whisper" in label(fragment, "model")


def read(fragment: Fragment) -> Reading:
    if "usage" not in fragment:
        fragment = fragment | {"usage": {"seconds": fragment["duration"]}}
    found, unread = FIELDS.place(fragment)
    seconds = found["seconds"]
    # Mistral's total also holds the audio, as tokens. The seconds pay for those.
    found["total"] = 0
    counts = openai.counts_of(found, fragment["usage"])
    if seconds:
        counts = msgspec.structs.replace(counts, other={**(counts.other or {}), "inputAudioHour": seconds})
    return openai.reading_of(fragment, counts, unread)
