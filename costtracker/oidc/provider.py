"""Talking to the provider. Authlib checks the state, and the token's signature, issuer, audience, nonce and times.

It is imported at the first sign-in, since it takes megabytes in each process.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import requests
from django.conf import settings
from django.http import HttpRequest, HttpResponse

logger = logging.getLogger(__name__)

TIMEOUT_SECONDS = 10
_SCOPES = "openid email profile"
_CAUSES = {
    "mismatching_state": "It did not start in this browser, was used already, or took too long. Try again.",
    "access_denied": "The provider did not let you in.",
    "expired_token": "The provider's token has expired. If that happens again, check this server's clock.",
}


class SignInError(Exception):
    """Why nobody was signed in, in words for the person who tried."""


def redirect_to_provider(request: HttpRequest, return_to: str) -> HttpResponse:
    with _explaining():
        client = _client()
        # Okta and Dex send groups only for this scope, and Google and Entra ID refuse it.
        has_groups = "groups" in client.load_server_metadata().get("scopes_supported", ())
        return client.authorize_redirect(request, return_to, scope=f"{_SCOPES} groups" if has_groups else _SCOPES)


def checked_claims(request: HttpRequest) -> dict[str, Any]:
    """What the provider says of the person whom it has sent back."""
    with _explaining():
        client = _client()
        token = client.authorize_access_token(request)
        if "id_token" not in token:
            raise SignInError("The provider sent no ID token.")
        claims = dict(token["userinfo"])
    return claims if settings.OIDC.groups_claim in claims else _user_info(client, token) | claims


def _user_info(client: Any, token: Any) -> dict[str, Any]:
    """Some providers keep the groups out of the token. If they cannot be read, the person has none."""
    try:
        with _explaining():
            return dict(client.userinfo(token=token)) if "userinfo_endpoint" in client.server_metadata else {}
    except SignInError:
        return {}


def _client() -> Any:
    """A new one reads the provider's endpoints and keys again, so a change there needs no restart here."""
    from authlib.integrations.django_client import OAuth

    return OAuth().register(
        "company",
        client_id=settings.OIDC.client_id,
        client_secret=settings.OIDC.client_secret,
        server_metadata_url=f"{settings.OIDC.issuer.rstrip('/')}/.well-known/openid-configuration",
        client_kwargs={"code_challenge_method": "S256", "default_timeout": TIMEOUT_SECONDS},
    )


@contextmanager
def _explaining() -> Iterator[None]:
    from authlib.common.errors import AuthlibBaseError
    from joserfc.errors import JoseError

    try:
        yield
    except requests.RequestException as error:
        logger.warning("The OpenID Connect provider gave no usable answer: %r", str(error))
        raise SignInError("The provider cannot be reached, or gave no usable answer. Try again later.") from None
    except (AuthlibBaseError, JoseError, RuntimeError, ValueError) as error:
        # The error's own words may come from the URL, where anyone could have put them.
        logger.warning("A sign-in through OpenID Connect was refused: %r", str(error))
        cause = _CAUSES.get(getattr(error, "error", ""))
        raise SignInError(cause or "The provider's answer was not valid here. The server's log says why.") from None
