import os
from argparse import ArgumentParser
from typing import Any

from django.conf import settings
from django.core.management import BaseCommand
from django.db import connection

from costtracker import serving
from costtracker.first_user import (
    DEMO_TEAM,
    PASSWORD_VARIABLE,
    USERNAME,
    add_demo_team,
    demo_credentials,
    demo_customers_key,
    ensure_first_user,
)
from usage.demo import fill_demo
from usage.installation import prepare
from usage.keys import customers_page


class Command(BaseCommand):
    help = "Set up or upgrade the database, then run the web server and the worker until Ctrl-C."
    requires_system_checks: list[str] = []

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.allow_abbrev = False
        parser.add_argument("--host", default="127.0.0.1", help="The default is this machine only.")
        parser.add_argument("--port", type=int, default=8000)
        parser.add_argument("--demo", action="store_true", help="Use a separate database, filled with generated calls.")
        parser.add_argument("--no-worker", action="store_true", help="Leave the worker to `costtracker qcluster`.")

    def handle(self, *args: Any, **options: Any) -> None:
        listener = serving.bind(options["host"], options["port"])
        self.stderr.write("Preparing the database…", style_func=str)
        prepare()
        url = settings.PUBLIC_URL or serving.url_of(listener)
        lines = self._demo(url) if settings.DEMO else self._own_data()
        connection.close()
        listener.listen(2048)
        for label, value in {"Admin": f"{url}/admin/", **lines, "API docs": f"{url}/api/docs"}.items():
            self.stdout.write(f"{label + ':':<10} {value}")
        self.stdout.flush()
        serving.run(listener, worker=not options["no_worker"])

    def _demo(self, url: str) -> dict[str, str]:
        fill_demo()
        password, key = demo_credentials()
        add_demo_team(password)
        return {
            "Login": USERNAME,
            "Password": password,
            "API key": key,
            "Team": f"{DEMO_TEAM} has the same password, and sees acme alone",
            "Customer": customers_page(demo_customers_key(), url),
            "Data": "generated, in a separate demo database",
        }

    def _own_data(self) -> dict[str, str]:
        data = {"Data": "DATABASE_URL" if os.environ.get("DATABASE_URL") else str(settings.DATA_DIR)}
        if password := ensure_first_user():
            return {"Login": USERNAME, "Password": password, "Note": "keep the password; it is shown only once", **data}
        hint = f"from {PASSWORD_VARIABLE}" if os.environ.get(PASSWORD_VARIABLE) else "as set before"
        return {"Login": f"{USERNAME}, password {hint} (`costtracker changepassword {USERNAME}` resets it)", **data}
