"""The model names that calls use: the model in the book that each matches, its tier, its base model, and aliases."""

import re
from collections.abc import Collection
from difflib import SequenceMatcher
from functools import lru_cache
from typing import Any, NamedTuple

from django.db import connection
from django.db.models import Exists, F, OuterRef, QuerySet
from django.db.models.signals import post_delete, post_save
from django.dispatch import receiver

from usage.access import Reach, Whose, rows_of
from usage.errors import BadInput, shown
from usage.metering.book import BASE, PriceBook
from usage.metering.matching import plain_name
from usage.models import LLMModel, MonthlySpend, Price, Provider, UsedModel
from usage.models.prices import tier_for
from usage.prices.rows import model_name
from usage.prices.store import current_book, current_matcher


def note_used_models(names: Collection[tuple[str, str]]) -> None:
    with connection.cursor() as cursor:
        cursor.execute("SELECT provider, name FROM usage_usedmodel WHERE name = ANY(%s)", [[name for _, name in names]])
        known = cursor.fetchall()
    if new := sorted(set(names) - set(known)):
        book = current_book()
        UsedModel.objects.bulk_create(
            [UsedModel(provider=provider, name=name, model_id=_match(book, provider, name)) for provider, name in new],
            ignore_conflicts=True,
        )


@receiver([post_save, post_delete], sender=LLMModel)
def rematch_used_models(**signal: Any) -> None:
    names = list(UsedModel.objects.order_by("id"))
    if not names:
        return
    matcher = current_matcher()
    for used in names:
        if (model_id := _match(matcher, used.provider, used.name)) != used.model_id:
            UsedModel.objects.filter(pk=used.pk).update(model_id=model_id)


def _match(matcher: Any, provider: str, name: str) -> int | None:
    models = matcher.models(matcher.provider(provider, name), name)
    return models[0].id if models else None


@receiver(post_save, sender=Price)
def derive_first_tier(instance: Price, **signal: Any) -> None:
    if instance.variant == BASE:
        LLMModel.objects.filter(pk=instance.model_id, tier="").update(tier=tier_for(instance.rates))


def tiers_by_name() -> dict[tuple[str, str], str]:
    rows = UsedModel.objects.filter(model__tier__gt="").values_list("provider", "name", "model__tier")
    return {(provider, name): tier for provider, name, tier in rows}


def models_called(name: str, provider: str = "") -> set[int]:
    """The ids of the models that a name stands for at one provider, or at any."""
    book = current_book()
    found = {model.id for model in book.models(book.provider(provider, name), name)}
    if not provider:
        found.update(LLMModel.objects.filter(name__iexact=name).values_list("id", flat=True))
    return found


def checked_alias(alias: object, model: LLMModel) -> str:
    """Check an alias. It is refused if another model of the provider would win that name."""
    name = model_name(alias)
    others = LLMModel.objects.filter(provider=model.provider).exclude(pk=model.pk)
    for other in others.exclude(aliases=[]):
        if plain_name(name) in map(plain_name, other.aliases):
            raise BadInput(f"{shown(name)} is already an alias of {other.name}. Remove it there first.")
    if namesake := others.filter(name__iexact=name, prices__isnull=False).first():
        raise BadInput(f"{namesake.name} is a model with prices of its own, and an exact name wins over an alias.")
    return name


def alias_candidates(provider: str, name: str) -> list[LLMModel]:
    """The priced models that an alias could make this name stand for, the most alike first."""
    models = LLMModel.objects.filter(Exists(Price.objects.filter(model=OuterRef("pk")))).defer("match")
    if provider:
        models = models.filter(provider__in=current_book().matcher.sellers(provider))
    return sorted(models, key=lambda model: -SequenceMatcher(None, model.name.lower(), name.lower()).ratio())


# As in anthropic/claude-haiku-4.5 and global.anthropic.claude-haiku-4-5-20251001-v1:0.
_RESELLERS_PREFIX = re.compile(r"^(.*/|([a-z-]+\.)+)")
_RESELLERS_SUFFIX = re.compile(r"([-@]20\d{6})?(-v\d+(:\d+)?)?$")


def used_models(tenant: Whose = None) -> QuerySet[UsedModel]:
    """The names that some tenants' calls have used. A name may be a deployment's, and so say who uses it."""
    if not Reach.of(tenant).is_limited:
        return UsedModel.objects.all()
    spend = MonthlySpend.objects.filter(provider=OuterRef("provider"), model=OuterRef("name"))
    return UsedModel.objects.filter(Exists(rows_of(spend, tenant)))


def base_models(tenant: Whose = None) -> dict[tuple[str, str], str]:
    """For each (provider, model) in use that the price book knows: its maker's name for it, else the book's."""
    matched = list(used_models(tenant).exclude(model=None).values_list("provider", "name", "model__name"))
    if not matched:
        return {}
    makers_names = _makers_names()
    return {(provider, name): _base_name(listed, makers_names) for provider, name, listed in matched}


def base_model(book: PriceBook, provider: str, name: str) -> str:
    """What `base_models` gives for a name, whether or not a call has used it. An unknown name stands for itself."""
    return _base_names(book).by_id.get(_match(book, provider, name), name)


def base_model_meant(book: PriceBook, name: str) -> str:
    """The base model for a name that a person gave with no provider. A provider that calls used it with decides."""
    if ids_of_base_model(book, name):
        return name
    used = UsedModel.objects.filter(name=name).order_by(F("model").asc(nulls_first=True)).first()
    return base_model(book, used.provider if used else "", name)


def ids_of_base_model(book: PriceBook, name: str) -> list[int]:
    """The book's models, of every seller, that have this base name."""
    return _base_names(book).ids.get(name, [])


class _BaseNames(NamedTuple):
    by_id: dict[int | None, str]
    ids: dict[str, list[int]]


@lru_cache(maxsize=1)
def _base_names(book: PriceBook) -> _BaseNames:
    """Any edit of a model makes a new book, so the book serves as the key of the cache."""
    names, makers_names = _BaseNames({}, {}), _makers_names()
    for model_id, listed in LLMModel.objects.values_list("id", "name"):
        names.by_id[model_id] = _base_name(listed, makers_names)
        names.ids.setdefault(names.by_id[model_id], []).append(model_id)
    return names


def _makers_names() -> set[str]:
    # Only providers that make models have a rule for their names.
    makers = Provider.objects.filter(model_match__isnull=False).exclude(id="aws").values("id")
    return set(LLMModel.objects.filter(provider__in=makers).values_list("name", flat=True))


def _base_name(listed: str, makers_names: set[str]) -> str:
    if listed in makers_names:
        return listed
    bare = _RESELLERS_SUFFIX.sub("", _RESELLERS_PREFIX.sub("", listed.lower()), count=1)
    dashed = bare.replace(".", "-")
    for spelling in (bare, dashed, f"{dashed}-latest", f"{dashed}-0"):
        if spelling in makers_names:
            return spelling
    return listed
