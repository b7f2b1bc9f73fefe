"""The product's settings, on a data directory of the tests' own."""

import getpass
import hashlib
import os
import tempfile
from pathlib import Path

_checkout = hashlib.sha256(bytes(Path(__file__).resolve().parent)).hexdigest()[:8]
os.environ["COSTTRACKER_DATA_DIR"] = f"{tempfile.gettempdir()}/costtracker-tests-{getpass.getuser()}-{_checkout}"
# What the developer's shell says about their own installation must not reach the tests.
for _name in list(os.environ):
    if _name.startswith(("LANGFUSE_", "COSTTRACKER_", "DATABASE_REPLICA_URL")) and _name != "COSTTRACKER_DATA_DIR":
        del os.environ[_name]
# Nothing listens there, so no test can reach the real catalogue.
os.environ["COSTTRACKER_PRICES_URL"] = "http://127.0.0.1:9/prices"

from costtracker.settings import *  # noqa: E402, F403

PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]
WHITENOISE_AUTOREFRESH = True
