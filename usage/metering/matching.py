"""From the names that callers use to the models in the price book."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote

from usage.metering import gateway_names
from usage.metering.gateway_names import DATE_SUFFIX, GATEWAYS, PREFIXES

Clause = dict[str, Any]
"""One of the catalogue's matching rules, such as {"or": [{"equals": "a"}, {"starts_with": "b"}]}."""

_PROVIDER_ALIASES = {"claude": "anthropic", "gpt": "openai", "gemini": "google"}
_COMPACT_DATE = re.compile(r"-(20\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(?=-|:|$)")
# These makers' SDKs also reach gateways and clouds, so a model name that they do not sell may say who does.
_SDK_MAKERS = ("openai", "anthropic")
# The AI SDK calls its providers `azure.chat` and the like.
_API_SUFFIX = re.compile(r"\.(chat|responses|messages|completion|embeddings?)$")
# After a model's name, these make it another model.
_DERIVED = re.compile(r"distill|tuned|gguf|awq|gptq|:free")


@dataclass(frozen=True)
class KnownProvider:
    id: str
    name_match: Clause | None = None
    model_match: Clause | None = None
    fallbacks: Sequence[str] = ()
    """Providers whose models this one resells."""
    regions: Mapping[str, str] = field(default_factory=dict)
    """By source, where an admin says that the calls run which name no region."""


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


def matches_from_start(clause: Clause | None, text: str) -> bool:
    """Whether a rule matches the name from its start. A match with other text before it does not count."""
    if not clause:
        return False
    [(kind, operand)] = clause.items()
    match kind:
        case "or":
            return any(matches_from_start(part, text) for part in operand)
        case "and":
            return matches(clause, text) and any(matches_from_start(part, text) for part in operand)
        case "contains":
            return text.startswith(operand.lower())
        case "ends_with" if not operand.startswith("/"):
            return bool(text == operand.lower())
    return matches(clause, text)


def plain_name(name: str) -> str:
    """A model's name as it is compared. Gemini's API puts `models/` before its names."""
    if "%" in name and "arn%3a" in name.lower():
        name = unquote(name)
    return name.lower().replace("\u00a0", " ").removeprefix("models/")


class Matcher:
    def __init__(self, providers: Iterable[KnownProvider], models: Iterable[KnownModel]) -> None:
        """Both arguments must be in the catalogue's order, since the first rule that matches wins."""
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
        """The id of whoever sold the call. The model's name decides if there is no provider, or only a gateway.

        An unknown provider keeps its name.
        """
        stated, name = self._provider_id(provider.lower()), plain_name(model)
        if not name:
            return stated
        if not stated:
            return self._inferred_provider(name)
        if (stated in GATEWAYS or stated in _SDK_MAKERS) and not self.models(stated, name):
            seller = self._inferred_provider(name) if stated in GATEWAYS else self.named_seller(name)
            if seller and self.models(seller, name):
                return seller
        return stated

    def named_seller(self, model: str) -> str:
        """The provider that a name itself gives, as `azure/gpt-4o` and Bedrock's and Vertex AI's names do."""
        name = plain_name(model)
        prefix, slash, rest = name.partition("/")
        if slash and prefix in GATEWAYS:
            return self.named_seller(rest)
        if slash and (seller := self._prefixed_seller(prefix)):
            return seller
        if gateway_names.is_bedrock_name(name):
            return "aws"
        return "google" if gateway_names.is_vertex_name(name) else ""

    def models(self, provider: str, name: str) -> list[KnownModel]:
        """What a name stands for, best first: the model of that name or alias, then the catalogue's match.

        The later ones price the calls that the first has no price for, such as those before its first date.
        """
        spellings = self._spellings(provider, plain_name(name))
        found: list[KnownModel | None] = []
        for spelling in spellings:
            exact = self._names.get((provider, spelling))
            found += [exact, self._by_alias(provider, spelling)]
            if exact and exact.match:
                return _distinct(found)
            undated = DATE_SUFFIX.sub("", spelling)
            found += [self._own_names.get((provider, undated)), self._by_alias(provider, undated)]
        return _distinct([*found, self._by_any_rule(provider, spellings)])

    def resembles_only(self, provider: str, name: str) -> bool:
        """Whether a catalogue rule matched only because the name contains a model's, as `my-o4-mini-test` does."""
        found = self.models(provider, name)
        # Bedrock's names have a region and a maker in front.
        if len(found) != 1 or not found[0].match or provider == "aws":
            return False
        model, spellings = found[0], self._spellings(provider, plain_name(name))
        own_names = {plain_name(each) for each in (model.name, *model.aliases)}
        if not own_names.isdisjoint([*spellings, DATE_SUFFIX.sub("", spellings[-1])]):
            return False
        derived = _DERIVED.search(spellings[-1])
        if derived and derived[0] not in f"{model.name} {model.match}".lower():
            return True
        return not any(matches_from_start(model.match, each) for each in (*spellings, _dashed(spellings[-1])))

    def without_date(self, provider: str, name: str) -> list[KnownModel]:
        shortest = self._spellings(provider, plain_name(name))[-1]
        model = self._names.get((provider, DATE_SUFFIX.sub("", shortest)))
        return [model] if model else []

    def all_names(self, provider: str, name: str) -> list[str]:
        """Every name of a call's model, the most exact first: as called, without its date, and in the book."""
        names = self._spellings(provider, plain_name(name))
        names = [*names, DATE_SUFFIX.sub("", names[-1])]
        for model in self.models(provider, name) or self.without_date(provider, name):
            names += map(plain_name, [model.name, *model.aliases])
        return names

    def sellers(self, provider: str) -> list[str]:
        """The provider, then those whose models it resells."""
        if provider not in self._providers:
            return [provider]
        return [provider, *self._providers[provider].fallbacks]

    def sold_by(self, provider: str) -> list[KnownModel]:
        """The provider's own models, and those that it resells."""
        sellers = self.sellers(provider)
        return [model for (seller, _), model in self._names.items() if seller in sellers]

    def with_alias(self, provider: str, name: str) -> KnownModel | None:
        return self._by_alias(provider, plain_name(name))

    def has_stated_regions(self) -> bool:
        return any(provider.regions for provider in self._providers.values())

    def stated_regions(self, provider: str) -> Mapping[str, str]:
        return self._providers[provider].regions if provider in self._providers else {}

    def _provider_id(self, provider: str) -> str:
        if provider in _PROVIDER_ALIASES:
            return _PROVIDER_ALIASES[provider]
        if not provider or provider in self._providers:
            return provider
        for known in self._providers.values():
            if matches(known.name_match, provider):
                return known.id
        if _API_SUFFIX.search(provider) and (known_id := self._provider_id(_API_SUFFIX.sub("", provider))):
            return known_id if known_id in self._providers else provider
        return PREFIXES[provider] if PREFIXES.get(provider) in self._providers else provider

    def _prefixed_seller(self, prefix: str) -> str:
        return prefix if prefix in self._providers else PREFIXES.get(prefix, "")

    def _spellings(self, provider: str, name: str) -> list[str]:
        sellers = self.sellers(provider)
        return gateway_names.spellings(name, lambda prefix: prefix in sellers or PREFIXES.get(prefix) in sellers)

    def _by_alias(self, provider: str, name: str) -> KnownModel | None:
        for seller in self.sellers(provider):
            if model := self._aliases.get((seller, name)):
                return model
        return None

    def _by_any_rule(self, provider: str, spellings: list[str]) -> KnownModel | None:
        """Most rules match part of a name, so an ARN, an Ollama tag or a fine-tune gets a stricter match."""
        shortest = spellings[-1]
        if shortest.startswith("arn:") or gateway_names.has_ollama_tag(shortest):
            return self._by_rule(provider, shortest, whole_only=True)
        if shortest.startswith("ft:"):
            model = self._by_rule(provider, shortest)
            return model if model and "ft:" in str(model.match) else None
        for spelling in spellings:
            if model := self._by_rule(provider, spelling) or self._by_rule(provider, _dashed(spelling)):
                return model
        return None

    def _by_rule(self, provider: str, name: str, *, whole_only: bool = False) -> KnownModel | None:
        for seller in self.sellers(provider):
            for model in self._catalogue.get(seller, ()):
                if matches(model.match, name) and not (whole_only and matches(model.match, f"{name}~")):
                    return model
        return None

    def _inferred_provider(self, name: str) -> str:
        """The seller of an admin's model of this name, else one that the name gives, its maker, or its only seller."""
        seller = self.named_seller(name)
        if seller == "aws":
            return seller
        maker = seller or self.maker(name)
        own = self.own_seller(name)
        if maker and self.models(maker, name) and (not own or self._has_that_name(maker, name)):
            return maker
        return own or self._only_seller(name, self._names) or maker

    def _has_that_name(self, provider: str, name: str) -> bool:
        """Whether the provider has a model of this very name, which is stronger than a match by prefix."""
        return (provider, name) in self._names or bool(self.without_date(provider, name))

    def own_seller(self, model: str) -> str:
        """The one provider under which an admin has added this name, as a model or an alias."""
        name = plain_name(model)
        return self._only_seller(name, self._own_names) or self._only_seller(name, self._aliases)

    def maker(self, model: str) -> str:
        """The provider whose models have names like this one."""
        name = self._spellings("", plain_name(model))[-1]
        if gateway_names.has_ollama_tag(name):
            return ""
        name = gateway_names.fine_tuned_base(name) or name
        # Any word after a colon can be an Ollama tag, unless a provider's id stands before it, as in cerebras:qwen-3.
        if ":" in name and name.partition(":")[0] not in self._providers:
            return ""
        for known in self._providers.values():
            if matches_from_start(known.model_match, name):
                # After a prefix that we do not know, the rest of the name does not say who served it.
                return "" if "/" in name and matches(known.model_match, name.rpartition("/")[2]) else known.id
        return ""

    def _only_seller(self, name: str, names: dict[tuple[str, str], KnownModel]) -> str:
        spellings = set(self._spellings("", name))
        spellings |= {DATE_SUFFIX.sub("", spelling) for spelling in spellings}
        sellers = {provider for provider in self._providers for spelling in spellings if (provider, spelling) in names}
        if len(sellers) > 1:
            # Only providers that make models have a rule for their names.
            sellers = {seller for seller in sellers if self._providers[seller].model_match}
        return sellers.pop() if len(sellers) == 1 else ""


def _distinct(models: Iterable[KnownModel | None]) -> list[KnownModel]:
    return list({model.id: model for model in models if model}.values())


def _dashed(name: str) -> str:
    return _COMPACT_DATE.sub(r"-\1-\2-\3", name)
