"""The `costtracker` command, which is also `manage.py`. Its list of commands needs neither Django nor a database."""

import io
import os
import signal
import sys

from costtracker import __version__, startup
from costtracker.environment import SetupError

COMMANDS = {
    "Run it": {
        "serve": "Run the web server and the worker",
        "qcluster": "Run a worker alone",
        "create_api_key": "Make a key for the API, or for a customer's page",
        "create_group": "Make a group of logins that sees some tenants alone",
    },
    "Get calls in": {
        "import_usage": "Store the calls in files or folders",
        "sync_langfuse": "Fetch calls from Langfuse",
        "import_executions": "Store the executions of an earlier tracker",
    },
    "See what they cost": {
        "report": "Print the spend of a period",
        "send_summary": "Send a summary of the spend to the channels",
    },
    "Close the month": {
        "sync_bills": "Fetch what OpenAI and Anthropic billed",
        "reconcile": "Compare a provider's bill with the ledger",
        "statement": "Print or close the tenants' statements",
    },
    "Prices": {
        "load_prices": "Load the price catalogue",
        "import_prices": "Load prices of your own from a file",
    },
    "Correct the past": {
        "reprice": "Price stored calls again",
        "backfill_token_usage": "Read missing token counts from stored responses",
        "backfill_costs": "Price the calls that have no cost",
        "undo_import": "Remove the calls that an import added",
        "delete_calls": "Remove a tenant's calls",
        "merge_tenants": "Merge one tenant into another, or rename it",
        "erase_user": "Remove a user's id from every table",
    },
    "Look after it": {
        "set_time_zone": "Set the time zone in which days begin",
        "status": "Say whether all is well, and how large the data is",
        "verify_ledger": "Check the totals against the calls",
        "prune": "Remove old calls, and keep their daily totals",
        "backup": "Write the whole database to one file",
        "restore": "Fill the database from a backup",
        "rotate_secrets": "Encrypt the stored secrets with a new key",
        "changepassword": "Reset a user's password",
    },
}


def is_listed(name: str) -> bool:
    return any(name in commands for commands in COMMANDS.values())


def help_text() -> str:
    lines = ["usage: costtracker COMMAND [options]"]
    for task, commands in COMMANDS.items():
        lines += ["", f"{task}:"]
        for name, purpose in commands.items():
            lines.append(f"  {name:<22}{purpose}")
    lines += [
        "",
        "`costtracker COMMAND --help` gives a command's options, and `costtracker --version` the release.",
        "Django's own commands work too: `costtracker help --commands` names them.",
    ]
    return "\n".join(lines)


# Django's own commands that need the tables. Ours set them up themselves.
_NEED_TABLES = frozenset({"changepassword", "createsuperuser", "dbshell", "dumpdata", "runserver", "shell"})
_QUERY_CANCELED = "57014"


def main() -> None:
    if sys.argv[1:] in ([], ["help"], ["--help"], ["-h"]):
        print(help_text())
        return
    if sys.argv[1:] in (["version"], ["--version"]):
        print(f"costtracker {__version__}")
        return
    startup.pause_collection()
    os.environ.setdefault("DJANGO_SETTINGS_MODULE", "costtracker.settings")
    if sys.argv[1] == "serve" and "--demo" in sys.argv:
        os.environ["COSTTRACKER_DEMO"] = "1"
    # Under the C locale, as in cron, one accent in a tenant's name would otherwise end in a traceback.
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.encoding == "ascii":
        sys.stdout.reconfigure(encoding="utf-8")
    # An orderly exit, so that the embedded database is not left running.
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    from django.core.management import CommandError
    from django.db import OperationalError

    try:
        _run(sys.argv)
    except (SetupError, CommandError) as error:
        sys.exit(str(error))
    except OperationalError as error:
        sys.exit(_database_problem(error))
    except KeyboardInterrupt:
        sys.exit(130)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)


def _run(argv: list[str]) -> None:
    import django
    from django.core.management import execute_from_command_line

    # With these options it is Django that finds the settings, so nothing may read them before.
    if not any(argument.startswith(("--settings", "--pythonpath")) for argument in argv):
        if is_listed(argv[1]):
            startup.leave_out_pages()
        django.setup()
    startup.resume_collection()
    if argv[1] in _NEED_TABLES and not {"-h", "--help"}.intersection(argv):
        django.setup()
        from usage.installation import prepare

        prepare()
    execute_from_command_line(argv)


def _database_problem(error: Exception) -> str:
    cause = " ".join(str(error).split())
    if getattr(error.__cause__, "sqlstate", None) == _QUERY_CANCELED:
        return f"The database cancelled a statement: {cause}"
    return f"The database is unavailable: {cause}"
