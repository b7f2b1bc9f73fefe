"""python -m tests.benchmarks [NAME ...] [--scale 0.1]"""

import argparse
import importlib
import os
import subprocess
import sys
from pathlib import Path

import django

NAMES = sorted(path.stem for path in Path(__file__).parent.glob("[a-z]*.py") if "\ndef run(" in path.read_text())


def run_one(name, scale):
    os.environ["DJANGO_SETTINGS_MODULE"] = "tests.settings"
    sys.path.append(str(Path(__file__).parents[2] / "client"))
    django.setup()
    from django.db import connection

    from tests.benchmarks import harness
    from tests.installation import Installation
    from usage.installation import prepare

    print(f"\n{name}" + (f", at scale {scale:g}" if scale != 1 else ""), flush=True)
    with Installation() as installation:
        harness._current.append(installation)
        connection.settings_dict["NAME"] = installation.database
        prepare()
        met = True
        for figure in importlib.import_module(f"tests.benchmarks.{name}").run(scale):
            print(f"  {figure}", flush=True)
            met &= figure.met
        connection.close()
    return met


def main():
    parser = argparse.ArgumentParser(description="Print each figure beside its baseline. Exit 1 if a target is missed.")
    parser.add_argument("names", nargs="*", help=f"Any of {', '.join(NAMES)}. The default is all.")
    parser.add_argument("--scale", type=float, default=1.0, help="Multiplies the number of calls.")
    options = parser.parse_args()
    if unknown := set(options.names) - set(NAMES):
        parser.error(f"there is no benchmark {', '.join(unknown)}")
    if len(options.names) == 1:
        return not run_one(options.names[0], options.scale)
    command = [sys.executable, "-m", "tests.benchmarks", f"--scale={options.scale}"]
    return max(subprocess.run([*command, name]).returncode != 0 for name in options.names or NAMES)


sys.exit(int(main()))
