"""The `costtracker` command, which is also `manage.py`."""

import io
import os
import signal
import sys

from costtracker import __version__, commands, startup
from costtracker.environment import SetupError

# Django's own commands that need the tables. Ours set them up themselves.
_NEED_TABLES = frozenset({"changepassword", "createsuperuser", "dbshell", "dumpdata", "runserver", "shell"})
_QUERY_CANCELED = "57014"


def main() -> None:
    if sys.argv[1:] in ([], ["help"], ["--help"], ["-h"]):
        print(commands.help_text())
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
        if commands.is_listed(argv[1]):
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
