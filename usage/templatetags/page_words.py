"""The file readers' messages name the flags of a command. A page that takes a file has fields in their place."""

import re

from django import template

from usage.models import Job

register = template.Library()

_ADVICE = {
    r"Pass --date-order [\w-]+ or [\w-]+": "Choose a Date order",
    r"Pass --decimal \w+ or \w+": "Choose a Decimal mark",
    r"--map '.*?' reads it, and --map '.*?' leaves it out": "under Columns, say what it holds or leave it out",
    r"--map names": "The choices under Columns name",
    r"--map: ": "Columns: ",
    r"an --account\b": "an Account",
    r"--currency\b": "the field Currency",
    r"--provider\b": "the field Provider",
    r"--called-at\b": "the field Default time",
    r"--encoding\b": "the field Encoding",
    r"--format\b": "the field Format",
    r"--sheet\b": "the field Sheet",
}


@register.filter
def page_words(message: object) -> str:
    text = str(message)
    for flag, field in _ADVICE.items():
        text = re.sub(flag, field, text)
    return text


@register.filter
def as_asked_for(message: str, job: Job) -> str:
    """A job's message, in the words of the page or of the command that started it."""
    return page_words(message) if job.parameters.get("upload") else message
