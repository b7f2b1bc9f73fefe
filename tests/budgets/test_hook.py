"""The Claude Code hook, run by a shell as Claude Code runs it."""

import json
import os
import re
import socket
import subprocess
from pathlib import Path

import requests

from usage.admin.connections.recipes import RECIPES

PROMPT = json.dumps({"hook_event_name": "UserPromptSubmit", "prompt": "a secret plan"})


def settings_for(url, key):
    recipe = next(recipe for recipe in RECIPES if recipe.name == "claude-code")
    return json.loads(next(step.code for step in recipe.filled_in(url, key) if "UserPromptSubmit" in step.code))


def run_hook(url, key):
    settings = settings_for(url, key)
    [[hook]] = [group["hooks"] for group in settings["hooks"]["UserPromptSubmit"]]
    assert key not in hook["command"]
    environment = {"PATH": os.environ["PATH"], **settings["env"]}
    done = subprocess.run(hook["command"], shell=True, env=environment, input=PROMPT, capture_output=True, text=True)
    return done.returncode, done.stdout, done.stderr


def test_the_manual_has_the_hook_of_the_connect_page():
    blocks = re.findall(r"```json\n(.*?)```", Path("docs/coding-agents.md").read_text(), re.DOTALL)
    assert settings_for("http://127.0.0.1:8000", "KEY") in map(json.loads, blocks)


def test_it_stops_only_the_developer_who_is_over_their_limit(live):
    def post(path, body):
        requests.post(f"{live.url}/api/{path}", json=body, headers={"Authorization": f"Bearer {live.key}"})

    post("budgets", {"tenant": "hooked", "userId": "*", "period": "total", "hardLimit": 5})
    post("calls", {"tenant": "hooked", "userId": "ann", "reportedCostUsd": 6})
    keys = [
        live.installation.json("create_api_key", user, "--tenant", "hooked", "--user", user) for user in ("ann", "bob")
    ]
    words = "The total USD budget of user ann in hooked has no room left: $6.00 used and $0.00 held, of $5.00."
    assert run_hook(live.url, keys[0]["key"]) == (2, "", f"\n\n{words} It never resets.\n")
    assert run_hook(live.url, keys[1]["key"]) == run_hook(live.url, "ct_revoked") == (0, "", "")


def test_it_lets_work_go_on_when_the_server_hangs_or_is_down_and_sends_no_prompt():
    with socket.create_server(("127.0.0.1", 0)) as hanging:
        url = f"http://127.0.0.1:{hanging.getsockname()[1]}"
        assert run_hook(url, "ct_key") == (0, "", "")
        with hanging.accept()[0] as connection:
            request = connection.recv(65536)
    assert (request.startswith(b"GET /api/budgets/check"), b"secret" in request) == (True, False)
    assert run_hook(url, "ct_key") == (0, "", "")
