import os
import secrets

from django.contrib.auth.models import User
from django.utils.crypto import salted_hmac

from costtracker.limited_groups import create_group
from usage.db.locks import advisory_lock
from usage.models import ApiKey
from usage.models.keys import KeyScope, key_hash
from usage.models.tenants import tenant_for

USERNAME = "admin"
DEMO_TEAM = "team-acme"
PASSWORD_VARIABLE = "COSTTRACKER_ADMIN_PASSWORD"


def ensure_first_user() -> str | None:
    """Create `admin` if there is no user yet. Returns its password if one had to be generated."""
    with advisory_lock("installation"):
        if User.objects.exists():
            return None
        chosen = os.environ.get(PASSWORD_VARIABLE)
        password = chosen or secrets.token_hex(10)
        User.objects.create_superuser(USERNAME, password=password)
    return None if chosen else password


def demo_credentials() -> tuple[str, str]:
    """The demo's password and API key. Both follow from the secret key, so every start can print them."""
    password = os.environ.get(PASSWORD_VARIABLE) or _derived("password")[:16]
    _demo_login(USERNAME, password, is_superuser=True)
    return password, _demo_key("key", name="demo", scopes=[KeyScope.ADMIN])


def add_demo_team(password: str) -> None:
    """Its group is made only with the login, so that a visitor's edits last."""
    is_new = not User.objects.filter(username=DEMO_TEAM).exists()
    login = _demo_login(DEMO_TEAM, password)
    if is_new:
        access, _ = create_group("Team acme", ["acme"], [], edit_budgets=True, oidc_group=None)
        login.groups.add(access.group)


def demo_customers_key() -> str:
    return _demo_key("customer", name="acme's page", scopes=[KeyScope.CHARGES], tenant=tenant_for("acme"))


def _demo_login(username: str, password: str, is_superuser: bool = False) -> User:
    user, _ = User.objects.get_or_create(username=username, defaults={"is_staff": True, "is_superuser": is_superuser})
    if not user.check_password(password):
        user.set_password(password)
        user.save()
    return user


def _demo_key(purpose: str, **fields: object) -> str:
    secret = f"ct_{_derived(purpose)[:43]}"
    ApiKey.objects.update_or_create(
        hash=key_hash(secret), defaults={**fields, "prefix": secret[:9], "revoked_at": None}
    )
    return secret


def _derived(purpose: str) -> str:
    return salted_hmac("costtracker.demo", purpose, algorithm="sha256").hexdigest()
