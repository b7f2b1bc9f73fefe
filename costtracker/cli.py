"""The `costtracker` command, which is also `manage.py`."""

import io
import os
import signal
import sys

from costtracker.environment import SetupError

# Django's own commands that need the tables. Ours set them up themselves.
_NEED_TABLES = frozenset({"changepassword", "createsuperuser", "dbshell", "dumpdata", "qcluster", "runserver", "shell"})


def main() -> None:
    os.environ.setdefault("DJANGO_SETTINGS_MODULE", "costtracker.settings")
    if sys.argv[1:2] == ["serve"] and "--demo" in sys.argv:
        os.environ["COSTTRACKER_DEMO"] = "1"
    # Under the C locale, as in cron, one accent in a tenant's name would otherwise end in a traceback.
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.encoding == "ascii":
        sys.stdout.reconfigure(encoding="utf-8")
    # An orderly exit, so that the embedded database is not left running.
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    from django.db import OperationalError

    try:
        _run(sys.argv)
    except SetupError as error:
        sys.exit(str(error))
    except OperationalError as error:
        sys.exit(f"The database is unavailable: {' '.join(str(error).split())}")
    except KeyboardInterrupt:
        sys.exit(130)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)


def _run(argv: list[str]) -> None:
    import django
    from django.core.management import execute_from_command_line

    if _NEED_TABLES.intersection(argv[1:2]) and not {"-h", "--help"}.intersection(argv):
        django.setup()
        from usage.installation import prepare

        prepare()
    execute_from_command_line(argv)
