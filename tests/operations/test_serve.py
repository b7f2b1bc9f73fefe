"""Starting and stopping, as an operator does it."""

import os
import re
import signal
import socket
import stat
from contextlib import suppress
from pathlib import Path

import pytest
import requests

from tests.installation import Installation, wait_for
from tests.operations.callers import log_in

as_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root runs PostgreSQL under another account")


def processes_of(installation):
    """Those that were given its data directory, in their environment or, like PostgreSQL, as an argument."""
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if bytes(installation.data_dir) in (process / "cmdline").read_bytes() + (process / "environ").read_bytes():
                found.append(process.name)
    return found


def printed(server, label):
    return re.search(rf"^{label}: +(\S+)", server.output(), re.MULTILINE)[1]


@pytest.fixture(scope="module")
def embedded():
    with Installation(own_server=True, COSTTRACKER_ADMIN_PASSWORD="") as installation:
        yield installation


def test_help_and_the_settings_start_no_database():
    with Installation(own_server=True) as installation:
        assert "import_usage" in installation.run("--help").stdout
        assert "--demo" in installation.run("serve", "--help").stdout
        assert "--repair" in installation.run("verify_ledger", "--help").stdout
        assert not (installation.data_dir / "postgres").exists()


def test_a_first_serve_sets_up_everything_and_sigterm_stops_it_all(embedded):
    with embedded.serve() as server:
        assert server.url.startswith("http://127.0.0.1:")
        home = log_in(server.url, printed(server, "Password"))
        assert (home.status_code, home.url) == (200, f"{server.url}/admin/")
        for asset in set(re.findall(r'"(/static/[^"]+)"', home.text)):
            assert requests.get(server.url + asset).status_code == 200
        assert "URLconf" not in requests.get(f"{server.url}/nothing-here").text
        assert embedded.json("verify_ledger")["ok"]
        assert requests.get(f"{server.url}/healthz").status_code == 200
    assert server.returncode == 0
    wait_for(lambda: not processes_of(embedded), 10)
    assert stat.S_IMODE((embedded.data_dir / "secret_key").stat().st_mode) == 0o600


def test_a_later_serve_keeps_the_secrets_and_ctrl_c_stops_it_all_even_as_a_background_job(embedded):
    with embedded.serve():
        key = (embedded.data_dir / "secret_key").read_text()
    with embedded.serve(preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_IGN)) as server:
        assert "Password:" not in server.output()
        server.send_signal(signal.SIGINT)
        assert server.wait(30) == 0
        assert "Traceback" not in server.output()
    wait_for(lambda: not processes_of(embedded), 10)
    assert (embedded.data_dir / "secret_key").read_text() == key


def test_the_demo_has_a_database_of_its_own_and_prints_a_key_that_works(embedded):
    with embedded.serve("--demo", "--no-worker") as server:
        assert log_in(server.url, printed(server, "Password")).url == f"{server.url}/admin/"
        headers = {"Authorization": f"Bearer {printed(server, 'API key')}"}
        spend = requests.get(f"{server.url}/api/reports/spend?groupBy=day&period=90d", headers=headers).json()
        assert len(spend["rows"]) in (59, 60)
        assert embedded.json("verify_ledger")["calls"] == 0
        team = log_in(server.url, printed(server, "Password"), printed(server, "Team").split()[0]).text
        assert ("support-triage" in team, "globex" in team) == (True, False)
        assert "Past statements" in requests.get(printed(server, "Customer")).text


def test_a_port_that_is_taken_is_one_line(installation):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = installation.run("serve", "--port", taken.getsockname()[1], check=False)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "Address already in use" in done.stderr


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("mysql://user:hunter2@localhost/x", "DATABASE_URL must look like"),
        ("postgres://%2Fnowhere/x", "unavailable"),
        ("postgres://user:hunter2@%2Fnowhere/x?schema=public&sslmode=disable&pgbouncer=true", ": pgbouncer, schema."),
    ],
)
def test_a_wrong_database_url_is_one_line_without_its_password(url, cause):
    with Installation(own_server=True, DATABASE_URL=url) as installation:
        done = installation.run("report", check=False)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert cause in done.stderr
    assert "hunter2" not in done.stderr


@as_root
def test_a_closed_folder_above_the_data_is_named_and_left_closed():
    with Installation(own_server=True) as installation:
        (installation.data_dir / "someone's file").touch()
        installation.env["COSTTRACKER_DATA_DIR"] = str(installation.data_dir / "data")
        done = installation.run("report", check=False)
        assert (done.returncode, done.stderr.count("\n")) == (1, 1)
        assert f"chmod o+x {installation.data_dir}\n" in done.stderr
        assert stat.S_IMODE(installation.data_dir.stat().st_mode) == 0o700


def test_the_deployment_check_passes_behind_a_tls_proxy():
    with Installation(COSTTRACKER_PUBLIC_URL="https://costs.example.com") as installation:
        assert "no issues" in installation.run("check", "--deploy", "--fail-level", "WARNING").stdout


def test_scripts_in_the_current_directory_do_not_replace_the_servers_code(installation, tmp_path):
    for name in ("costtracker", "usage", "rest_framework"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit('the wrong one')")
    with installation.serve("--no-worker", cwd=tmp_path) as server:
        assert requests.get(f"{server.url}/api/calls", timeout=60).status_code == 401
