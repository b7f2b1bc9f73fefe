"""gunicorn's command, but with the current directory last on the path. Otherwise a usage.py there would win."""

import sys

from gunicorn.app.wsgiapp import run
from gunicorn.util import getcwd

if __name__ == "__main__":
    # gunicorn puts it first unless it is there already, even under `python -P`.
    sys.path.append(getcwd())
    run(prog="gunicorn")
