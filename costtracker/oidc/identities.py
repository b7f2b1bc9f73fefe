"""The login of a person whom the provider vouches for."""

import re
from collections.abc import Mapping
from itertools import count
from typing import Any

from django.conf import settings
from django.contrib.auth.models import User
from django.db import transaction
from django.utils import timezone

from usage.db.locks import lock_until_commit
from usage.models import Identity

_MOST_OF_A_NAME = 140
_MOST_OF_AN_ADDRESS = 254


@transaction.atomic
def login_for(claims: Mapping[str, Any]) -> User:
    """Find or make it by issuer and subject alone: anyone may be able to choose their own name or address there."""
    lock_until_commit("identities")
    known_as = {"issuer": claims["iss"], "subject": claims["sub"]}
    identity = Identity.objects.filter(**known_as).first() or Identity(user=_new_login(claims), **known_as)
    identity.oidc_groups = _groups(claims.get(settings.OIDC.groups_claim))
    identity.signed_in_at = timezone.now()
    identity.save()
    return identity.user


def _new_login(claims: Mapping[str, Any]) -> User:
    email = _text(claims.get("email"), _MOST_OF_AN_ADDRESS)
    return User.objects.create_user(
        _free_name(_text(claims.get("preferred_username")) or _text(email) or _text(claims["sub"]) or "person"),
        email,
        first_name=_text(claims.get("given_name")),
        last_name=_text(claims.get("family_name")),
        is_staff=True,
    )


def _free_name(wanted: str) -> str:
    name = stem = re.sub(r"[^\w.@+-]", "_", User.normalize_username(wanted))[:_MOST_OF_A_NAME]
    numbers = count(2)
    while User.objects.filter(username__iexact=name).exists():
        name = f"{stem}-{next(numbers)}"
    return name


def _groups(claim: object) -> list[str]:
    """Some providers send a single group without a list around it."""
    names = claim if isinstance(claim, list) else [claim]
    return sorted({name for name in names if isinstance(name, str) and name.isprintable()} - {""})


def _text(claim: object, limit: int = _MOST_OF_A_NAME) -> str:
    return claim[:limit] if isinstance(claim, str) and claim.isprintable() else ""
