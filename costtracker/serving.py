"""Running the web server and the worker as children of one process."""

import ipaddress
import logging
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from django.conf import settings

from costtracker import environment
from costtracker.environment import SetupError
from costtracker.startup import follow_parent

logger = logging.getLogger(__name__)

_GRACE_SECONDS = 3
_RESTART_SECONDS = 2

Child = subprocess.Popen[bytes]


def bind(host: str, port: int) -> socket.socket:
    """Take the port before the slow set-up, so that a clash is reported at once."""
    listener = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    try:
        listener.bind((host, port))
    except (OSError, OverflowError) as error:
        listener.close()
        cause = getattr(error, "strerror", None) or "There is no such port"
        raise SetupError(f"Cannot listen on {host}:{port}: {cause}. Choose another --host or --port.") from None
    return listener


def url_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    if ipaddress.ip_address(host).is_unspecified:
        host = "127.0.0.1"
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def run(listener: socket.socket, *, worker: bool = True) -> None:
    """Serve until Ctrl-C or SIGTERM. A worker that dies is started again."""
    # A shell script starts its background jobs with SIGINT ignored, and Python would leave it so.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    env = _child_environment(listener)
    children = {"web": _spawn(_gunicorn(listener), env, pass_fds=[listener.fileno()])}
    try:
        while children["web"].poll() is None:
            if worker and ("worker" not in children or _has_died(children["worker"])):
                children["worker"] = _spawn(["costtracker", "qcluster"], env)
            time.sleep(0.2)
        raise SetupError(f"The web server stopped with status {children['web'].returncode}.")
    except (KeyboardInterrupt, SystemExit):
        return
    finally:
        _stop(list(children.values()))


def _gunicorn(listener: socket.socket) -> list[str]:
    workers = environment.whole_number("COSTTRACKER_WEB_WORKERS", min(max(os.cpu_count() or 2, 2), 4))
    return [
        "costtracker.run_gunicorn",
        "costtracker.wsgi",
        f"--bind=fd://{listener.fileno()}",
        f"--workers={workers}",
        "--worker-class=costtracker.web_worker.Worker",
        "--threads=8",
        "--preload",
        "--timeout=120",
        f"--graceful-timeout={_GRACE_SECONDS}",
        "--log-level=warning",
        "--no-control-socket",
        # Otherwise gunicorn would run a gunicorn.conf.py that it finds in the current directory.
        "--config=python:costtracker",
    ]


def _child_environment(listener: socket.socket) -> dict[str, str]:
    host = listener.getsockname()[0]
    # A server that listens on the network with no public URL is reached by host names that we cannot know.
    hosts = host if ipaddress.ip_address(host).is_loopback or settings.PUBLIC_URL else "*"
    paths = [str(Path(__file__).resolve().parent.parent), os.environ.get("PYTHONPATH")]
    return {
        "COSTTRACKER_ALLOWED_HOSTS": hosts,
        # With glibc's heap for each thread, every thread would keep the memory of the largest body that it has read.
        "MALLOC_ARENA_MAX": "1",
        **os.environ,
        "COSTTRACKER_LISTEN_URL": url_of(listener),
        "PYTHONPATH": os.pathsep.join(filter(None, paths)),
    }


def _spawn(module: list[str], env: dict[str, str], **options: Any) -> Child:
    # Each has a session of its own, because django-q2 hangs if a signal reaches its whole process group.
    return subprocess.Popen(
        [sys.executable, "-P", "-m", *module],
        env=env,
        stdin=subprocess.DEVNULL,
        start_new_session=True,
        # If we are killed outright, the children must not live on and keep the port.
        preexec_fn=lambda: follow_parent(signal.SIGTERM),
        **options,
    )


def _has_died(worker: Child) -> bool:
    if worker.poll() is None:
        return False
    logger.warning("The worker stopped with status %s, and will be started again.", worker.returncode)
    _kill_group(worker)
    time.sleep(_RESTART_SECONDS)
    return True


def _stop(children: list[Child]) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    for child in children:
        child.terminate()
    deadline = time.monotonic() + _GRACE_SECONDS
    for child in children:
        with suppress(subprocess.TimeoutExpired):
            child.wait(max(deadline - time.monotonic(), 0))
        # Every task can be killed and run again, so none is waited for.
        _kill_group(child)
        child.wait()


def _kill_group(child: Child) -> None:
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(child.pid, signal.SIGKILL)
