"""Finding the price book's names among the words of a cloud's line.

A name counts only between words that describe billing. So a model that the price book lacks, such as a Lite or a
fine-tune of one that it has, is never taken for that one.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import pairwise

from usage.metering.book import PriceBook
from usage.metering.matching import Clause

BILLING_WORDS = frozenset(
    """
    input inp inpt in output outp outpt opt out token tokens tkn count counts unit units prompt completion response
    cache cached caching cd cchd ccchd wr write read storage hours batch flex priority pp std standard latency
    global gl glbl glb dz dzone dzn data regnl rgnl regional cross short long context shortco longco lctx ga preview
    text image audio video speech thinking prediction predictions generate content for service mantle paygo inference
    """.split()  # noqa: SIM905
)
_OTHER_MODELS = frozenset(
    """
    lite mini nano micro pro max plus ultra turbo fast codex chat live tts native realtime rt aud transcribe embedding
    ft finetuned tuned tuning training hosting custom distill grader
    """.split()  # noqa: SIM905
)
_OFTEN_LEFT_OUT = frozenset(("preview", "latest", "instruct", "it", "maas"))
_WORD = re.compile(r"\d+[a-z]?(?![a-z])|\d+|[^\W\d_]+")
_HUMP = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=\d)(?=[A-Z][a-z])")
_SEGMENTS = re.compile(r" [-–—] |[|(),]")
_POINT_ZERO = re.compile(r"(?<=\d)\.0(?!\d)")
_PROFILE = re.compile(r"^(global|regional|us|eu|apac)\.")
_MAKER = re.compile(r"^(.*/|[a-z]+\.(?=[a-z]))")
_FIRST_VERSION = re.compile(r"(-v[01](:\d)?|-1:0|:0)$")
_DATE = re.compile(r"[-@]20\d\d-?(\d\d)-?(\d\d)")
_SNAPSHOT = re.compile(r"-(\d{4}|00\d)(?=-|$)")
_EXPERTS = re.compile(r"-(\d+b-\d+e)(?=-|$)")
_LONGEST_NAME = 10


def words_of(text: str) -> list[str]:
    return _WORD.findall(_HUMP.sub(" ", _POINT_ZERO.sub("", text)).lower())


class Spellings:
    """Every name by which the price book knows the models that one provider sells."""

    def __init__(self, book: PriceBook, provider: str) -> None:
        # Best first: a whole name, one without its date or such words as preview, and one in another order.
        self._tiers: list[dict[str, set[str]]] = [defaultdict(set) for _ in range(3)]
        self._own = set()
        for model in book.matcher.sold_by(provider):
            for name in filter(_is_a_models_name, (model.name, *model.aliases, *_names_in(model.match))):
                # A call of this name is grouped under the last model that it matches.
                if found := book.models(provider, name):
                    self._add(name.lower(), found[-1].name)
            if model.provider == provider:
                self._own.add(model.name)

    def models_in(self, text: str) -> set[str]:
        """The models that the text names. There are several if it could be any of them."""
        return {model for segment in _SEGMENTS.split(text) for model in self._longest(words_of(segment))}

    def _add(self, name: str, model: str) -> None:
        names = {name := _PROFILE.sub("", name)}
        if _MAKER.match(name):
            # Only in such names is a first version no part of the model's own: claude-v1 is not Claude.
            names.add(_FIRST_VERSION.sub("", name))
        for whole in names | {_MAKER.sub("", each) for each in names}:
            for spelling in (whole, _DATE.sub(r"-\1\2", whole)):
                self._tiers[0][_joined(words_of(spelling))].add(model)
            undated = _SNAPSHOT.sub("", _DATE.sub("", whole))
            for spelling in (undated, _EXPERTS.sub("", undated)):
                short = [word for word in words_of(spelling) if word not in _OFTEN_LEFT_OUT]
                self._tiers[1][_joined(short)].add(model)
                self._tiers[2][_in_any_order(short)].add(model)

    def _longest(self, words: list[str]) -> set[str]:
        for length in range(min(len(words), _LONGEST_NAME), 0, -1):
            for start in range(len(words) - length + 1):
                if found := self._named(words[start : start + length]):
                    before, after = words[:start], words[start + length :]
                    # A resold model may be in the price book under its maker too.
                    return (found & self._own or found) if _stands_alone(before, after) else set()
        return set()

    def _named(self, words: list[str]) -> set[str]:
        short = [word for word in words if word not in _OFTEN_LEFT_OUT]
        keys = (_joined(words), _joined(short), _in_any_order(short))
        return next((tier[key] for tier, key in zip(self._tiers, keys, strict=True) if key and key in tier), set())


@lru_cache(maxsize=3)
def spellings_of(book: PriceBook, provider: str) -> Spellings:
    return Spellings(book, provider)


def _names_in(clause: Clause | None) -> Iterator[str]:
    """The names in a rule of the catalogue, which knows for one that gpt-5-codex is priced as gpt-5."""
    for kind, operand in (clause or {}).items():
        if kind == "or":
            for part in operand:
                yield from _names_in(part)
        elif kind in ("equals", "starts_with", "contains"):
            yield operand


def _is_a_models_name(name: str) -> bool:
    """A mapped line is not, and grok-latest would leave only a family's name."""
    return "|" not in name and ":free" not in name and ("latest" not in name or any(map(str.isdigit, name)))


def _joined(words: Sequence[str]) -> str:
    """The same for NovaPro and nova-pro, but not for 4.1 and 41."""
    return "".join(
        f".{word}" if last[-1:].isdigit() and word[0].isdigit() else word for last, word in pairwise(["", *words])
    )


def _in_any_order(words: Sequence[str]) -> str:
    """The same for Claude 3.5 Haiku and Claude Haiku 3.5."""
    return " ".join(
        [*sorted(word for word in words if word.isalpha()), *(word for word in words if not word.isalpha())]
    )


def _stands_alone(before: list[str], after: list[str]) -> bool:
    # Four digits are a snapshot's month and day.
    after = after[1:] if after and len(after[0]) == 4 and after[0].isdigit() else after
    return BILLING_WORDS.issuperset([*before[-1:], *after[:1]]) and _OTHER_MODELS.isdisjoint([*before, *after])
