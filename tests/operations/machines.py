"""PostgreSQL, its streaming standby and PgBouncer, as real programs on loopback."""

import os
import shutil
import signal
import socket
import subprocess
from contextlib import contextmanager, suppress

import psycopg

from costtracker.db.embedded import EmbeddedServer
from costtracker.environment import claim
from tests.installation import free_port, wait_for

PGBOUNCER = shutil.which("pgbouncer", path=f"{os.environ['PATH']}:/usr/sbin")
# Each transaction gets another server connection than the last, so whatever relies on a session fails.
POOLER_SETTINGS = """\
[databases]
* = host=127.0.0.1 port={server_port} user=postgres

[pgbouncer]
listen_addr = 127.0.0.1
listen_port = {port}
unix_socket_dir =
auth_type = any
pool_mode = transaction
server_round_robin = 1
default_pool_size = 10
max_client_conn = 200
query_wait_timeout = 60
server_login_retry = 1
log_connections = 0
log_disconnections = 0
"""


def url_at(*ports):
    return f"postgres://postgres@{','.join(f'127.0.0.1:{port}' for port in ports)}/postgres"


class Postgres(EmbeddedServer):
    """Its time zone is not UTC, since ours must hold for each transaction all the same."""

    def __init__(self, data_dir, name, *options):
        super().__init__(data_dir)
        self.name, self.cluster, self.port = name, self.home / name, free_port()
        self.url = url_at(self.port)
        self.options = ["--listen_addresses=127.0.0.1", f"--port={self.port}", "--timezone=Asia/Tokyo", "--fsync=off"]
        self.options += [f"--log_line_prefix={name}:", *options]

    def __enter__(self):
        claim(self.data_dir)
        self.revive()
        return self

    def __exit__(self, *error):
        self.crash()

    def crash(self):
        self._pg_ctl("stop", "--mode=immediate")

    def ask(self, query):
        with psycopg.connect(self.url, autocommit=True) as connection:
            cursor = connection.execute(query)
            return cursor.fetchall() if cursor.description else None

    def log(self):
        lines = (self.home / "postgres.log").read_text().splitlines()
        return "\n".join(line for line in lines if line.startswith(f"{self.name}:"))

    @contextmanager
    def synchronous_standby(self):
        standby = Postgres(self.data_dir, "standby", "--log_statement=all")
        options = ("--write-recovery-conf", "--checkpoint=fast", "--no-sync")
        copied = self._run(self._binaries() / "pg_basebackup", "-d", self.url, "-D", standby.cluster, *options)
        assert copied.returncode == 0, copied.stderr
        with standby:
            self.ask("ALTER SYSTEM SET synchronous_standby_names = '*'")
            self.ask("SELECT pg_reload_conf()")
            wait_for(lambda: self.ask("SELECT sync_state FROM pg_stat_replication") == [("sync",)])
            yield standby


class Pooler:
    def __init__(self, server):
        self._server, self._file, self.port = server, server.data_dir / "pgbouncer.ini", free_port()
        self.url = url_at(self.port)

    def __enter__(self):
        self._configure(self._server)
        # Like PostgreSQL, it does not run as root.
        account = ["--user", self._server._account().pw_name] if os.geteuid() == 0 else []
        self._process = subprocess.Popen([PGBOUNCER, "--quiet", *account, self._file])
        wait_for(self._is_listening)
        return self

    def __exit__(self, *error):
        self._process.kill()
        self._process.wait()

    def point_at(self, server):
        self._configure(server)
        self._process.send_signal(signal.SIGHUP)

    def _configure(self, server):
        self._file.write_text(POOLER_SETTINGS.format(port=self.port, server_port=server.port))
        self._file.chmod(0o644)

    def _is_listening(self):
        assert self._process.poll() is None, "PgBouncer did not start"
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.port)):
            return True
        return False
