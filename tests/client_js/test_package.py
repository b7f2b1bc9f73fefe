"""The package as users get it, and the lines that they are shown."""

import json
import os
import re
import shutil
import subprocess

from tests.client.app import GPT_COST
from tests.client_js import node
from usage.admin.connections.recipes import RECIPES

TYPED = """
import { budgetRefusal, type Labels, Tracker } from "costtracker-client";
const tracker = new Tracker({ enforceBudgets: true });
export const send: typeof fetch = tracker.fetch;
export const answer: number = tracker.context({ userId: 7 } satisfies Labels, () => 1);
export const id: number | undefined = budgetRefusal(new Error())?.budgetId;
// @ts-expect-error
tracker.context({ user: "mistyped" }, () => 1);
"""
ONE_CALL = """
const tracker = new Tracker();
const body = JSON.stringify({ model: "gpt-4o-mini", messages: [] });
tracker.context({ tenant: process.env.TENANT }, () => tracker.fetch(process.argv[2], { method: "POST", body }));
"""


def test_the_tarball_works_in_an_empty_project_by_import_and_require_and_has_its_types(app, tmp_path):
    def run(*command, folder=tmp_path / "app"):
        done = subprocess.run(command, cwd=folder, env=os.environ | app.environment(), capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    source = shutil.copytree(node.ROOT / "client-js", tmp_path / "source", ignore=lambda *_: ["node_modules", "dist"])
    [packed] = json.loads(run("npm", "pack", "--json", folder=source))
    files = {
        "package.json": "{}",
        "app.mjs": f'import {{ Tracker }} from "costtracker-client";{ONE_CALL}',
        "app.cjs": f'const {{ Tracker }} = require("costtracker-client");{ONE_CALL}',
        "typed.mts": TYPED,
        "typed.cts": TYPED,
    }
    (tmp_path / "app").mkdir()
    for name, text in files.items():
        (tmp_path / "app" / name).write_text(text)
    run("npm", "install", "--offline", "--no-audit", source / packed["filename"])

    assert [path.name for path in (tmp_path / "app/node_modules").glob("[a-z]*")] == ["costtracker-client"]
    for program in ("app.mjs", "app.cjs"):
        run("node", program, f"{app.provider.url}/v1/chat/completions")
    assert app.column("costUsd") == [GPT_COST] * 2
    run(source / "node_modules/.bin/tsc", "--strict", "--noEmit", "--module", "nodenext", "typed.mts", "typed.cts")


def follow(app, source):
    addresses = {"OPENAI_BASE_URL": f"{app.provider.url}/v1", "ANTHROPIC_BASE_URL": f"{app.provider.url}/v1"}
    keys = {"OPENAI_API_KEY": "none", "ANTHROPIC_API_KEY": "none"}
    return node.run_module(source.replace('"acme"', json.dumps(app.tenant)), app.environment() | addresses | keys)


def test_the_connect_pages_lines_work_as_shown(app):
    steps = next(recipe for recipe in RECIPES if recipe.name == "javascript").filled_in("", "")
    follow(app, steps[2].code + steps[3].code)
    assert app.column("skillId", "costUsd") == [("triage", GPT_COST)]


def test_the_manuals_lines_work_as_shown(app):
    blocks = re.findall(r"```js\n(.*?)```", (node.ROOT / "docs/javascript.md").read_text(), re.DOTALL)
    follow(app, "".join(blocks[:2]))
    assert app.column("provider", "userId") == [("openai", "u-1"), ("anthropic", None)]
    app.api("POST", "budgets", json={"tenant": app.tenant, "hardLimit": 0})
    run = follow(app, f"{blocks[2]} console.log(JSON.stringify(answer));")
    assert run.value == f"This service is paused until {app.budget()['resetsAt']}."
