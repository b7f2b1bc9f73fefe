"""Who may do what through the API."""

from typing import Any

from django.contrib.auth.models import AnonymousUser
from rest_framework import authentication, exceptions, permissions
from rest_framework.request import Request

from usage.keys import key_with_secret, note_use
from usage.models import ApiKey
from usage.models.keys import KeyScope


class KeyAuthentication(authentication.BaseAuthentication):
    def authenticate(self, request: Request) -> tuple[AnonymousUser, ApiKey] | None:
        scheme, _, secret = request.headers.get("Authorization", "").strip().partition(" ")
        if scheme.lower() != "bearer":
            return None
        key = key_with_secret(secret.strip())
        if key is None or key.revoked_at:
            raise exceptions.AuthenticationFailed("This API key has been revoked." if key else "Unknown API key.")
        note_use(key)
        return AnonymousUser(), key

    def authenticate_header(self, request: Request) -> str:
        return "Bearer"


class HasScope(permissions.BasePermission):
    """A key needs the view's scope, and an admin login the view's permission."""

    def has_permission(self, request: Request, view: Any) -> bool:
        if isinstance(request.auth, ApiKey):
            _check_key(request.auth, view, request.method in permissions.SAFE_METHODS)
        elif not request.user.is_authenticated:
            raise exceptions.NotAuthenticated("Send an API key in the header `Authorization: Bearer KEY`.")
        elif not (request.user.is_staff and view.reach.is_enough(view.for_limited_logins)):
            raise exceptions.PermissionDenied("Your login lacks the permission for this route.")
        return True


def _check_key(key: ApiKey, view: Any, reads: bool) -> None:
    scope = view.read_scope if reads else view.write_scope
    if not (key.allows(scope) or (key.is_customers and reads and view.for_customers)):
        raise exceptions.PermissionDenied(f"This key lacks the {scope} scope.")
    if scope == KeyScope.ADMIN and key.tenant_id:
        raise exceptions.PermissionDenied("A key that is bound to a tenant cannot manage prices, budgets or jobs.")
