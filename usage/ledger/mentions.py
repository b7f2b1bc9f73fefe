"""Finding a user's id within other text, and putting a stand-in in its place."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from urllib.parse import quote, quote_plus

from usage import exactjson

# These patterns mean the same to Python and to PostgreSQL. The second choice is an escape in JSON or in a URL.
_WORD_START = r"(?:^|[^A-Za-z0-9]|\\[nrt]|%[0-9A-F]{2})"
_USER = "(?:user|User|USER)(?:[ _-]?(?:id|Id|ID|name|Name))?"
_AFTER_USER = _USER + "[^A-Za-z0-9]{0,4}"
_WORD_END = "(?![A-Za-z0-9])"
_AS_A_WORD = 4
"""From this many digits on, a number in one of the user's own calls is taken for their id."""

# Apps give these names to shared accounts, and also to their environments, features and steps.
_COMMON_WORDS = frozenset(
    """
    admin agent all analytics anon anonymous api app assistant auto backend batch beta bot budget call case chat cli
    client cron customer daily day default demo dev development error eval external false free frontend guest import
    internal job local main member model month nobody none null openai operator other owner pro prod production public
    report root run sales sandbox search server service skill stage staging support sync system team tenant test tester
    testing tokens true undefined unknown usage user users web week worker
    """.split()  # noqa: SIM905
)


def is_ambiguous(user: str) -> bool:
    """Whether text that has nothing to do with the user, such as a count or a label, is likely to hold the id."""
    return len(user) <= 2 or (user.isdecimal() and len(user) < 8) or user.lower() in _COMMON_WORDS


@dataclass(frozen=True)
class Mentions:
    """The id counts as a whole word. An ambiguous one counts only after the word "user", or as a whole value."""

    user: str
    ambiguous: bool
    longer_ids: Sequence[str] = ()
    """Other users' ids that contain this one, and must stay as they are."""
    stand_in: str = "erased"

    @cached_property
    def pattern(self) -> str:
        return self._after(_AFTER_USER if self.ambiguous else _WORD_START)

    @cached_property
    def _own_pattern(self) -> str:
        return self._after(f"{_AFTER_USER}|{_WORD_START}") if self._is_long_number else self.pattern

    @property
    def _is_long_number(self) -> bool:
        return self.user.isdecimal() and len(self.user) >= _AS_A_WORD

    def _after(self, lead: str) -> str:
        return f"({lead}){_any_of([self.user])}{_WORD_END}"

    def spelled_in(self, text: str) -> tuple[str, list[str]]:
        """An SQL condition for whether an SQL expression holds the id's characters at all, and its parameters."""
        spellings = _spellings(self.user)
        return f"({' OR '.join([f'strpos({text}, %s) > 0'] * len(spellings))})", spellings

    def found_in(self, text: str) -> tuple[str, list[str]]:
        """Likewise, for whether it mentions the user."""
        # Looking for plain text first is many times faster than the pattern, and rules out nearly every row.
        plainly, spellings = self.spelled_in(text)
        if not self.longer_ids:
            return f"({plainly} AND {text} ~ %s)", [*spellings, self.pattern]
        remainder = f"regexp_replace({text}, %s, ' ', 'g')"
        return f"({plainly} AND {remainder} ~ %s)", [*spellings, self._longer, self.pattern]

    def without(self, text: str, *, own: bool = False) -> str:
        """`own` says that the text belongs to one of the user's own calls."""
        if own and text == self.user:
            return self.stand_in
        # Every second part is another user's id.
        parts = re.split(f"({self._longer})", text) if self.longer_ids else [text]
        pattern = self._own_pattern if own else self.pattern
        parts[::2] = [re.sub(pattern, rf"\g<1>{self.stand_in}", part) for part in parts[::2]]
        return "".join(parts)

    def is_the_id(self, key: str, value: object, *, own: bool = False) -> bool:
        """Whether a JSON value under this key is the id, and nothing more."""
        if type(value) not in (str, int) or str(value) != self.user:
            return False
        if not self.ambiguous or re.search(f"{_USER}$", key):
            return True
        return own and (isinstance(value, str) or self._is_long_number or "user" in key.lower())

    def is_in_tag(self, key: str, value: str, *, own: bool = False) -> bool:
        return self.json_without({key: value}, own=own) != {key: value}

    def texts_without(self, value: Any) -> Any:
        """For JSON of our own, whose keys and numbers mean something to the code that reads it."""
        if isinstance(value, dict):
            return {name: self.texts_without(item) for name, item in value.items()}
        if isinstance(value, list):
            return [self.texts_without(item) for item in value]
        return self.without(value) if isinstance(value, str) else value

    def json_without(self, value: Any, key: str = "", *, own: bool = False) -> Any:
        """For a caller's JSON, which may hold the id anywhere."""
        if isinstance(value, dict):
            return {self.without(name): self.json_without(item, name, own=own) for name, item in value.items()}
        if isinstance(value, list):
            return [self.json_without(item, key, own=own) for item in value]
        if self.is_the_id(key, value, own=own):
            return self.stand_in
        return self.without(value, own=own) if isinstance(value, str) else value

    @cached_property
    def _longer(self) -> str:
        return _any_of(self.longer_ids) + _WORD_END


def _spellings(text: str) -> list[str]:
    """The text as it is, within JSON, and within a URL."""
    return sorted({text, exactjson.dumps(text)[1:-1], quote(text, safe=""), quote_plus(text)})


def _any_of(texts: Sequence[str]) -> str:
    spellings = [spelling for text in texts for spelling in _spellings(text)]
    return f"(?:{'|'.join(map(re.escape, sorted(spellings, key=len, reverse=True)))})"
