"""One name for a model, however an export or a call spells it."""

import re
from typing import NamedTuple

from usage.billing.bills.clouds import aws, azure, google
from usage.billing.bills.clouds.spellings import spellings_of
from usage.billing.bills.exports import ANTHROPIC
from usage.metering.book import PriceBook

WEB_SEARCH = "web search"

_CLOUDS = {aws.ID: aws.models_of, azure.ID: azure.models_of, google.ID: google.models_of}
_CAPACITY = re.compile(r"scale.?tier|reserved.capacity", re.IGNORECASE)
_DATE = re.compile(r"[- @_]\(?20\d\d-?\d\d-?\d\d\)?$")
_FAMILY_FIRST = re.compile(r"^claude-([a-z]+)-(\d+(?:-\d+)?)$")
# Such as "priority | gpt-5, output, long context" or "gpt-image-1 image, input".
_LINE_ITEM = re.compile(r"(?:[^|,]*\| *)?([^,]*?)(?: (?:audio|image|text))?,")


class Name(NamedTuple):
    key: str
    """The same for every spelling of a model, even one that the price book lacks."""
    shown: str
    in_book: bool


class Candidates(NamedTuple):
    """The models that a line of a bill may be for."""

    names: list[Name]
    first_is_named: bool = False
    """Whether the line has the first one's name, although it may cover the others too."""


def candidates_for(book: PriceBook, provider: str, item: str) -> Candidates:
    """The catalogue's rules match parts of names, so they are not let loose on a cloud's line."""
    is_clouds_line = provider in _CLOUDS and "|" in item
    if is_clouds_line and (mapped := book.matcher.with_alias(provider, item)):
        return Candidates([tracked_name(book, provider, mapped.name)])
    if not is_clouds_line:
        name = billed_name(book, provider, item)
        if name.in_book or provider not in _CLOUDS:
            return Candidates([name])
    models, first_is_named = _CLOUDS[provider](item, spellings_of(book, provider))
    if models or is_clouds_line:
        return Candidates([Name(model, model, in_book=True) for model in models], first_is_named)
    return Candidates([name])


def is_openai_capacity(item: str) -> bool:
    """Whether a line of OpenAI's is for capacity that was bought, and not for use beyond it."""
    return bool(_CAPACITY.search(item)) and "overage" not in item.lower()


def tracked_name(book: PriceBook, provider: str, model: str) -> Name:
    return _name(book, provider, [model])


def is_web_search(item: str) -> bool:
    return WEB_SEARCH in item.lower().replace("_", " ")


def billed_name(book: PriceBook, provider: str, item: str) -> Name:
    if is_web_search(item):
        return Name(WEB_SEARCH, WEB_SEARCH, in_book=True)
    if provider == ANTHROPIC:
        # A display name. The ids of older models put the version first: Claude Haiku 3.5 is claude-3-5-haiku.
        return _name(book, provider, [item, _slug(item), _FAMILY_FIRST.sub(r"claude-\2-\1", _slug(item))])
    model = found[1] if (found := _LINE_ITEM.match(item)) else item
    return _name(book, provider, [model, model.rpartition("|")[2].strip(), re.sub("^ft-", "ft:", model)])


def _name(book: PriceBook, provider: str, spellings: list[str]) -> Name:
    for spelling in spellings:
        if models := book.models(provider, spelling):
            # The last match is the most general. An export does not tell a dated snapshot from its model.
            return Name(models[-1].name, models[-1].name, in_book=True)
    return Name(_slug(spellings[0]), spellings[0], in_book=False)


def _slug(name: str) -> str:
    return re.sub(r"[ .]", "-", _DATE.sub("", name.lower()))
