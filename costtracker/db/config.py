import os
from pathlib import Path
from typing import Any

import dj_database_url

from costtracker.db import embedded
from costtracker.environment import SetupError


def database(data_dir: Path, demo: bool) -> dict[str, Any]:
    """Django's settings for DATABASE_URL, or for the embedded server. Starts nothing."""
    url = os.environ.get("DATABASE_URL")
    config = _external(url) if url else _embedded(data_dir)
    if demo:
        config.setdefault("CREATE_FROM", config["NAME"])
        config["NAME"] += "_demo"
    config["OPTIONS"] = {"connect_timeout": 5, "application_name": "costtracker", **config.get("OPTIONS", {})}
    return config | {"ENGINE": "costtracker.db", "CONN_MAX_AGE": 300, "CONN_HEALTH_CHECKS": True}


def _external(url: str) -> dict[str, Any]:
    # The URL holds a password, so no message repeats it.
    problem = SetupError("DATABASE_URL must look like postgres://user:password@host:5432/database.")
    try:
        config = dict(dj_database_url.parse(url))
    except ValueError:
        raise problem from None
    if config["ENGINE"] != "django.db.backends.postgresql" or not config["NAME"]:
        raise problem
    return config


def _embedded(data_dir: Path) -> dict[str, Any]:
    return {
        "NAME": "costtracker",
        "USER": embedded.USER,
        "HOST": str(embedded.socket_dir(data_dir)),
        "PORT": 5432,
        "EMBEDDED_IN": data_dir,
        "CREATE_FROM": "postgres",
    }
