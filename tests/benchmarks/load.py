"""Load for a server. Small requests come from wrk, which takes far less of the machine than Python would."""

import json
import re
import shutil
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from uuid import uuid4

import requests

from tests.benchmarks.harness import timed

CLIENTS = 4
CONNECTIONS = 16
# Each # in the body becomes a number that no other request has, and each ? one of a thousand.
_SCRIPT = """
local sent, body = 0, [[%(body)s]]
wrk.headers["Authorization"] = "Bearer %(key)s"
request = function()
    sent = sent + 1
    return wrk.format("POST", nil, nil, (body:gsub("#", "%(run)s-" .. sent):gsub("?", tostring(sent %% 1000))))
end
"""


def rate(url, seconds, body=None, key="", connections=CONNECTIONS):
    """Requests a second, all of which must succeed. With a body they are POSTs."""
    assert shutil.which("wrk"), "This benchmark needs wrk on the path."
    command = ["wrk", "--threads=1", f"--connections={connections}", f"--duration={seconds}s", "--timeout=30s"]
    with tempfile.TemporaryDirectory() as folder:
        if body is not None:
            script = Path(folder, "load.lua")
            script.write_text(_SCRIPT % {"body": json.dumps(body), "key": key, "run": uuid4().hex[:12]})
            command.append(f"--script={script}")
        report = subprocess.run([*command, url], capture_output=True, text=True, check=True).stdout
    assert "Non-2xx" not in report, report
    return float(re.search(r"Requests/sec:\s+([\d.]+)", report)[1])


def seconds_to_post(url, key, bodies, content_type="application/json"):
    """For large bodies, which a few clients share out among them."""
    headers = {"Authorization": f"Bearer {key}", "Content-Type": content_type}

    def send(share):
        with requests.Session() as session:
            for body in share:
                session.post(url, body, headers=headers).raise_for_status()

    with ThreadPoolExecutor(CLIENTS) as clients:
        return timed(lambda: list(clients.map(send, (bodies[first::CLIENTS] for first in range(CLIENTS)))))
