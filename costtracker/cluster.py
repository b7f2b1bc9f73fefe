"""Running a django-q2 cluster that goes on working when one of its processes is killed."""

import fcntl
import logging
import signal
import tempfile
import threading
import time
import uuid
from multiprocessing import get_context
from multiprocessing.util import register_after_fork
from typing import Any

from django.db import connections
from django_q import cluster

from costtracker.processes import follow_parent
from costtracker.status.heartbeat import Heartbeat

logger = logging.getLogger(__name__)

_RESTART_SECONDS = 2


class FileLock:
    """A lock between processes, which the kernel releases when its holder dies."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115

    def __enter__(self) -> None:
        fcntl.lockf(self._file, fcntl.LOCK_EX)

    def __exit__(self, *error: object) -> None:
        fcntl.lockf(self._file, fcntl.LOCK_UN)


class Sentinel(cluster.Sentinel):
    """The process that starts the workers, replaces those that die, and queues the schedules."""

    def spawn_cluster(self) -> None:
        # An idle process holds its queue's lock while it waits. Were that a semaphore, as multiprocessing makes it,
        # killing the process would leave it taken for good.
        for queue in (self.task_queue, self.result_queue):
            queue._rlock = FileLock()
        follow_parent(signal.SIGKILL)
        register_after_fork(self, lambda sentinel: follow_parent(signal.SIGKILL))
        super().spawn_cluster()


class Cluster:
    """Keeps a sentinel running until Ctrl-C or SIGTERM, and tells `costtracker status` that it does."""

    def __init__(self) -> None:
        self._stopping = False

    def run(self, *, once: bool = False) -> None:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self._stop)
        self._stopping = once
        while True:
            status = self._run_sentinel()
            if self._stopping:
                return
            logger.warning("The worker's sentinel stopped with status %s, and will be started again.", status)
            time.sleep(_RESTART_SECONDS)

    def _stop(self, *signal_and_frame: Any) -> None:
        self._stopping = True

    def _run_sentinel(self) -> int | None:
        processes = get_context("fork")
        stop, started = processes.Event(), processes.Event()
        connections.close_all()
        sentinel = processes.Process(target=Sentinel, args=(stop, started, uuid.uuid4()))
        sentinel.start()
        with Heartbeat() as heartbeat:
            while sentinel.is_alive() and not self._stopping:
                heartbeat.beat()
                sentinel.join(0.2)
        if sentinel.is_alive():
            # Setting an event waits for an answer, which never comes if the same signal has ended the sentinel.
            threading.Thread(target=stop.set, daemon=True).start()
        sentinel.join()
        return sentinel.exitcode
