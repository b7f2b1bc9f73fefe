"""Reading the environment, and the data directory that it points to."""

import os
import secrets
import stat
from contextlib import suppress
from ipaddress import IPv4Network, IPv6Network, ip_network
from pathlib import Path
from typing import NamedTuple
from urllib.parse import SplitResult, urlsplit

import platformdirs

# Only a directory that holds this file is ours to change the permissions of.
MARKER = ".costtracker"


class SetupError(Exception):
    """Something the operator must fix. The message is one line that says how."""


def flag(name: str) -> bool:
    value = os.environ.get(name, "").strip().lower()
    if value not in ("", "0", "false", "no", "1", "true", "yes"):
        raise SetupError(f"{name} must be true or false, not {value!r}.")
    return value in ("1", "true", "yes")


def whole_number(name: str, default: int) -> int:
    value = os.environ.get(name, "").strip() or str(default)
    if not value.isdecimal() or int(value) < 1:
        raise SetupError(f"{name} must be a whole number above 0, not {value!r}.")
    return int(value)


def public_url() -> SplitResult:
    """COSTTRACKER_PUBLIC_URL, split. Every part is empty if it is not set."""
    value = os.environ.get("COSTTRACKER_PUBLIC_URL", "").strip().rstrip("/")
    problem = SetupError(f"COSTTRACKER_PUBLIC_URL must look like https://costs.example.com, not {value!r}.")
    try:
        url = urlsplit(value)
    except ValueError:
        raise problem from None
    if value and (url.scheme not in ("http", "https") or not url.hostname or url.query or url.fragment):
        raise problem
    return url


class Oidc(NamedTuple):
    """The settings for company sign-in. With no issuer it is off."""

    issuer: str = ""
    client_id: str = ""
    client_secret: str = ""
    groups_claim: str = ""


def oidc() -> Oidc:
    names = [f"COSTTRACKER_OIDC_{field.upper()}" for field in Oidc._fields]
    *needed, groups_claim = [os.environ.get(name, "").strip() for name in names]
    if not any(needed):
        return Oidc()
    if missing := [name for name, value in zip(names, needed, strict=False) if not value]:
        raise SetupError(f"OpenID Connect also needs {' and '.join(missing)}.")
    issuer, client_id, client_secret = needed
    if not issuer.startswith(("https://", "http://")) or "/.well-known/" in issuer:
        raise SetupError(f"COSTTRACKER_OIDC_ISSUER must look like https://accounts.google.com, not {issuer!r}.")
    return Oidc(issuer, client_id, client_secret, groups_claim or "groups")


def optional_number(name: str) -> int | None:
    return whole_number(name, 1) if os.environ.get(name, "").strip() else None


def networks(name: str) -> list[IPv4Network | IPv6Network]:
    try:
        return [ip_network(each, strict=False) for each in os.environ.get(name, "").replace(",", " ").split()]
    except ValueError as error:
        raise SetupError(f"{name} must list addresses or networks, such as 10.0.0.0/8: {error}.") from None


def is_root() -> bool:
    return os.geteuid() == 0


def data_dir() -> Path:
    if chosen := os.environ.get("COSTTRACKER_DATA_DIR"):
        return Path(chosen).expanduser().resolve()
    # PostgreSQL does not run as root, and the account that it runs as cannot enter root's home.
    return Path("/var/lib/costtracker") if is_root() else platformdirs.user_data_path("costtracker")


def claim(directory: Path) -> None:
    """Create the data directory. One that is new or empty becomes ours."""
    try:
        _make_parents(directory)
        directory.mkdir(mode=0o700, exist_ok=True)
        if not any(directory.iterdir()):
            (directory / MARKER).touch()
    except OSError as error:
        raise _unusable(directory, error) from None


def _make_parents(directory: Path) -> None:
    for parent in reversed(directory.parents):
        if not parent.exists():
            parent.mkdir(exist_ok=True)
            if is_root():
                parent.chmod(parent.stat().st_mode | stat.S_IXOTH)


def secret_key(directory: Path) -> str:
    if chosen := os.environ.get("COSTTRACKER_SECRET_KEY"):
        return chosen
    claim(directory)
    path = directory / "secret_key"
    try:
        if not path.exists():
            _write_once(path, secrets.token_urlsafe(50))
        return path.read_text().strip()
    except OSError as error:
        raise _unusable(directory, error) from None


def encryption_keys(directory: Path) -> list[str]:
    """The keys for stored secrets: the first encrypts, and any decrypts.

    The secret key is the default, because machines that share a database share it already. The generated one stays in
    the list, so that setting COSTTRACKER_SECRET_KEY later loses no secret.
    """
    keys = os.environ.get("COSTTRACKER_ENCRYPTION_KEY", "").replace(",", " ").split()
    keys.append(secret_key(directory))
    with suppress(OSError):
        keys.append((directory / "secret_key").read_text().strip())
    return list(dict.fromkeys(keys))


def _write_once(path: Path, text: str) -> None:
    """If several processes write at once, one wins, and none reads half a file."""
    draft = path.with_suffix(f".{os.getpid()}")
    with open(draft, "w", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    try:
        os.link(draft, path)
    except FileExistsError:
        pass
    finally:
        draft.unlink()


def _unusable(directory: Path, error: OSError) -> SetupError:
    return SetupError(
        f"Cannot use the data directory {directory}: {error.strerror} ({error.filename}). "
        "Set COSTTRACKER_DATA_DIR to a folder that you own."
    )
