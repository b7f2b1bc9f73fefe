"""The product as its users run it: real commands and a real `serve`, in processes of their own."""

import hashlib
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
import uuid
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from urllib.parse import quote

import psycopg
import requests
from django.conf import settings

from costtracker.db import embedded
from tests.helpers import exact

MANAGE = Path(__file__).resolve().parent.parent / "manage.py"
SQUASHED = MANAGE.parent / "usage/migrations/squashed.sql"
PASSWORD = "a password for tests"
# Without bytecode, each of the many processes would compile the whole project again.
NOT_INHERITED = ("DJANGO_SETTINGS_MODULE", "DATABASE_URL", "PYTHONDONTWRITEBYTECODE")


def wait_for(condition, seconds=90):
    """Return the condition's first true value. The limit only keeps a failing test from hanging."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.05)
    return result


def descendants(pid):
    """The process ids of a process's children, and of theirs."""
    children = []
    with suppress(OSError):
        for thread in Path(f"/proc/{pid}/task").iterdir():
            children += map(int, (thread / "children").read_text().split())
    return [each for child in children for each in (child, *descendants(child))]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        return taken.getsockname()[1]


def database_url(name):
    """Of a database on the server that the test suite itself uses."""
    config = settings.DATABASES["default"]
    if config.get("EMBEDDED_IN"):
        embedded.server(config["EMBEDDED_IN"]).join()
    user, password, host = (quote(str(config.get(part) or ""), safe="") for part in ("USER", "PASSWORD", "HOST"))
    return f"postgres://{user}:{password}@{host}:{config.get('PORT') or 5432}/{name}"


def _on_server(statement):
    with psycopg.connect(database_url("postgres"), autocommit=True) as connection:
        connection.execute(statement)


@cache
def migrated_template():
    """A database that has the tables and nothing in them. Copying it is much quicker than migrating."""
    return _template("migrated_", _sources_of_tables(), "template1", "migrate", "--skip-checks")


@cache
def set_up_template():
    """A database that a first command has set up. Copying it spares each installation that work."""
    sources = [*MANAGE.parent.glob("usage/prices/*.py")]
    sources += [MANAGE.parent / "usage" / name for name in ("installation.py", "schedules.py")]
    return _template("set_up_", [*sources, *_sources_of_tables()], "template1", "verify_ledger")


def _sources_of_tables():
    return [*MANAGE.parent.glob("*/migrations/*.py"), SQUASHED, MANAGE.parent / "costtracker/groups.py"]


def _template(prefix, sources, start_from, *command):
    """It is kept between runs, and made again when one of its sources changes."""
    digest = hashlib.sha256(start_from.encode() + b"".join(path.read_bytes() for path in sorted(sources)))
    name = prefix + digest.hexdigest()[:16]
    with psycopg.connect(database_url("postgres"), autocommit=True) as server:
        server.execute("SELECT pg_advisory_lock(hashtext(%s))", [prefix])
        present = [row[0] for row in server.execute("SELECT datname FROM pg_database WHERE datname ^@ %s", [prefix])]
        if name not in present:
            for outdated in present:
                server.execute(f"DROP DATABASE {outdated}")
            with Installation(template=start_from) as first:
                first.run(*command)
                server.execute(f"CREATE DATABASE {name} TEMPLATE {first.database}")
    return name


class Installation:
    """A data directory and a database with no calls, which has no tables either if it is `empty`.

    With `own_server` it gets an embedded PostgreSQL of its own. With `copy_of` it starts with another's data,
    and with `template` with that database's. `manage` is the manage.py of the checkout to run.
    """

    def __init__(self, *, own_server=False, empty=False, copy_of=None, template=None, manage=MANAGE, **env):
        self.manage = manage
        # Not pytest's tmp_path: under root, the account that runs PostgreSQL could not enter it.
        self.data_dir = Path(tempfile.mkdtemp(prefix="costtracker-"))
        inherited = {name: value for name, value in os.environ.items() if name not in NOT_INHERITED}
        self.env = {
            **inherited,
            "COSTTRACKER_DATA_DIR": str(self.data_dir),
            "COSTTRACKER_ADMIN_PASSWORD": PASSWORD,
            **env,
        }
        self.database = None if own_server else f"installation_{uuid.uuid4().hex}"
        if self.database:
            if copy_of:
                template = copy_of.database
            elif empty:
                template = "template1"
            _on_server(f"CREATE DATABASE {self.database} TEMPLATE {template or set_up_template()}")
            self.env["DATABASE_URL"] = database_url(self.database)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        for suffix in ("", "_demo") if self.database else ():
            _on_server(f"DROP DATABASE IF EXISTS {self.database}{suffix} WITH (FORCE)")
        shutil.rmtree(self.data_dir, ignore_errors=True)

    def _command(self, arguments):
        return [sys.executable, self.manage, *map(str, arguments)]

    def start(self, *arguments, **options):
        return subprocess.Popen(self._command(arguments), env=self.env, text=True, **options)

    def run(self, *arguments, check=True, **options):
        done = subprocess.run(self._command(arguments), env=self.env, capture_output=True, text=True, **options)
        assert done.returncode == 0 or not check, done.stderr
        return done

    def json(self, *arguments, **options):
        return exact(self.run(*arguments, "--json", **options).stdout)

    def key(self, scope="admin", *options):
        return self.run("create_api_key", "test", "--scope", scope, *options).stdout.split()[-1]

    def connect(self):
        own = f"host={embedded.socket_dir(self.data_dir)} user={embedded.USER} dbname=costtracker"
        return psycopg.connect(self.env.get("DATABASE_URL", own), autocommit=True)

    @contextmanager
    def serve(self, *arguments, port=0, **options):
        """Yields the process, with `url`, and with `output()` for what it has printed."""
        # An earlier release would serve the code in the current directory.
        options.setdefault("cwd", self.manage.parent)
        with tempfile.NamedTemporaryFile("a") as log:
            server = self.start("serve", "--port", port, *arguments, stdout=log, stderr=log, **options)
            server.output = Path(log.name).read_text
            try:
                wait_for(lambda: "API docs" in server.output() or server.poll() is not None, 300)
                assert server.poll() is None, server.output()
                if port:
                    server.url = f"http://127.0.0.1:{port}"
                else:
                    server.url = re.search(r"(http://\S+)/admin/", server.output())[1]
                requests.get(f"{server.url}/healthz", timeout=90).raise_for_status()
                yield server
            finally:
                server.terminate()
                server.wait(60)
