"""Try the client with other versions of the SDKs: `python -m tests.client.versions [NAME ...]`.

Each set is installed into an environment of its own, in the temporary directory, and kept for the next run.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[2]
ENVIRONMENTS = Path(tempfile.gettempdir(), "costtracker-sdk-versions")
# The first SDKs pass httpx an option that its 0.28 removed. openai 1.0 also brings anyio 3.
SETS = {
    "oldest": "openai==1.0.0 anthropic==0.16.0 google-genai==1.0.0 boto3==1.34.116 httpx<0.28 requests==2.31.0",
    "middle": "openai==1.55.3 anthropic==0.40.0 google-genai==1.10.0 boto3==1.37.0 requests",
    "last-of-1": "openai<2 anthropic<1 google-genai<2 aiohttp boto3 requests",
    "last-of-2": "openai<3 anthropic<2 google-genai<3 boto3 requests",
    "first-of-3": "openai==3.0.0 anthropic==2.0.0 google-genai==3.0.0 boto3 requests",
    "newest": "openai anthropic google-genai aiohttp boto3 requests",
}


def passes(name):
    folder = ENVIRONMENTS / name
    python = folder / "bin/python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", "--without-pip", folder], check=True)
    install = ["install", "--quiet", "--no-compile", "--disable-pip-version-check", "--upgrade", *SETS[name].split()]
    subprocess.run([sys.executable, "-m", "pip", "--python", python, *install], check=True)
    env = {**os.environ, "PYTHONPATH": f"{ROOT}{os.pathsep}{ROOT / 'client'}", "AWS_EC2_METADATA_DISABLED": "true"}
    return subprocess.run([python, "-m", "tests.client.version_check"], env=env).returncode == 0


if __name__ == "__main__":
    failed = [name for name in sys.argv[1:] or SETS if not passes(name)]
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
