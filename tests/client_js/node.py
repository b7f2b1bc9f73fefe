"""Building the JavaScript client, and running programs against it."""

import fcntl
import json
import os
import shutil
import subprocess
from functools import cache
from pathlib import Path
from typing import NamedTuple

FOLDER = Path(__file__).parent
ROOT = FOLDER.parents[1]
NO_NODE = "Node 20 or later is not installed, so the JavaScript client was not tested"


class Run(NamedTuple):
    value: object
    """What the program returned."""
    log: str


def has_node():
    if not (shutil.which("node") and shutil.which("npm")):
        return False
    return int(subprocess.check_output(["node", "-p", "parseInt(process.versions.node)"])) >= 20


@cache
def build():
    """Install the SDKs and compile the client, where either is out of date. Test workers take turns."""
    with open(ROOT / "Makefile") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        targets = ["client-js/dist/index.js", "tests/client_js/node_modules/installed"]
        done = subprocess.run(["make", "--silent", *targets], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def run_module(source, environment, folder=FOLDER, given=None):
    """Run the source of a module. It gets `given` as JSON on its input, and may print one JSON value."""
    done = subprocess.run(
        ["node", "--input-type=module", "--eval", source],
        cwd=folder,
        env={"PATH": os.environ["PATH"], **environment},
        input=json.dumps(given),
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0, done.stderr
    return Run(json.loads(done.stdout or "null"), done.stderr)
