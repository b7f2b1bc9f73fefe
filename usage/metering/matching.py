"""From the names that callers use to the models in the price book."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

Clause = dict[str, Any]
"""One of the catalogue's matching rules, such as {"or": [{"equals": "a"}, {"starts_with": "b"}]}."""

_PROVIDER_ALIASES = {"claude": "anthropic", "gpt": "openai", "gemini": "google"}
_DATE_SUFFIX = re.compile(r"[-@_](20\d\d)(-?)(0[1-9]|1[0-2])\2(0[1-9]|[12]\d|3[01])$")
_COMPACT_DATE = re.compile(r"-(20\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(?=-|:|$)")
_BEDROCK_NAME = re.compile(r"arn:aws|([a-z-]+\.)?(anthropic|amazon|meta|mistral|cohere|deepseek|openai|qwen)\.[a-z]")


@dataclass(frozen=True)
class KnownProvider:
    id: str
    name_match: Clause | None = None
    model_match: Clause | None = None
    fallbacks: Sequence[str] = ()
    """Providers whose models this one resells."""


@dataclass(frozen=True)
class KnownModel:
    id: int
    provider: str
    name: str
    aliases: Sequence[str] = ()
    match: Clause | None = None
    """None for a model that an admin added."""
    tier: str = ""


def matches(clause: Clause | None, text: str) -> bool:
    if not clause:
        return False
    [(kind, operand)] = clause.items()
    match kind:
        case "or":
            return any(matches(part, text) for part in operand)
        case "and":
            return all(matches(part, text) for part in operand)
        case "regex":
            return re.search(operand, text) is not None
        case "starts_with":
            return text.startswith(operand.lower())
        case "ends_with":
            return text.endswith(operand.lower())
        case "contains":
            return operand.lower() in text
    return bool(text == operand.lower())


def plain_name(name: str) -> str:
    """A model's name as it is compared. Gemini's API puts `models/` before its names."""
    return name.lower().removeprefix("models/")


class Matcher:
    def __init__(self, providers: Iterable[KnownProvider], models: Iterable[KnownModel]) -> None:
        """Both in the catalogue's order, since the first rule that matches wins."""
        self._providers = {provider.id: provider for provider in providers}
        self._catalogue: dict[str, list[KnownModel]] = defaultdict(list)
        self._names: dict[tuple[str, str], KnownModel] = {}
        self._own_names: dict[tuple[str, str], KnownModel] = {}
        self._aliases: dict[tuple[str, str], KnownModel] = {}
        for model in models:
            self._providers.setdefault(model.provider, KnownProvider(model.provider))
            self._names[model.provider, plain_name(model.name)] = model
            if model.match:
                self._catalogue[model.provider].append(model)
            else:
                self._own_names[model.provider, plain_name(model.name)] = model
            for alias in model.aliases:
                self._aliases.setdefault((model.provider, plain_name(alias)), model)

    def provider(self, provider: str, model: str = "") -> str:
        """The provider's id, inferred from the model if there is no provider. An unknown one keeps its name."""
        provider = provider.lower()
        if not provider:
            return self._inferred_provider(plain_name(model)) if model else ""
        if provider in _PROVIDER_ALIASES:
            return _PROVIDER_ALIASES[provider]
        if provider in self._providers:
            return provider
        return next((known.id for known in self._providers.values() if matches(known.name_match, provider)), provider)

    def models(self, provider: str, name: str) -> list[KnownModel]:
        """What a name stands for, best first: the model of that name or alias, then the catalogue's match.

        The later ones price the calls that the first has no price for, such as those before its first date.
        """
        name = plain_name(name)
        exact = self._names.get((provider, name))
        found = [exact, self._by_alias(provider, name)]
        if not (exact and exact.match):
            undated = _DATE_SUFFIX.sub("", name)
            found += [
                self._own_names.get((provider, undated)),
                self._by_alias(provider, undated),
                self._by_rule(provider, name) or self._by_rule(provider, _dashed(name)),
            ]
        return list({model.id: model for model in found if model}.values())

    def without_date(self, provider: str, name: str) -> list[KnownModel]:
        """The model that has this name, less its date suffix."""
        model = self._names.get((provider, _DATE_SUFFIX.sub("", plain_name(name))))
        return [model] if model else []

    def sellers(self, provider: str) -> list[str]:
        """The provider, then those whose models it resells."""
        return [provider, *(self._providers[provider].fallbacks if provider in self._providers else ())]

    def _by_alias(self, provider: str, name: str) -> KnownModel | None:
        return next(filter(None, (self._aliases.get((seller, name)) for seller in self.sellers(provider))), None)

    def _by_rule(self, provider: str, name: str) -> KnownModel | None:
        candidates = (model for seller in self.sellers(provider) for model in self._catalogue.get(seller, ()))
        return next((model for model in candidates if matches(model.match, name)), None)

    def _inferred_provider(self, name: str) -> str:
        if _BEDROCK_NAME.match(name):
            return "aws"
        maker = next((known.id for known in self._providers.values() if matches(known.model_match, name)), "")
        if maker and self.models(maker, name):
            return maker
        spellings = {name, _DATE_SUFFIX.sub("", name)}
        for names in (self._own_names, self._aliases, self._names):
            sellers = {provider for provider, known in names if known in spellings}
            if len(sellers) > 1:
                # Only those who make models have a rule for their names.
                sellers = {seller for seller in sellers if self._providers[seller].model_match}
            if len(sellers) == 1:
                return sellers.pop()
        return maker


def _dashed(name: str) -> str:
    return _COMPACT_DATE.sub(r"-\1-\2-\3", name)
