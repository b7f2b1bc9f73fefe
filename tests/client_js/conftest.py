import json

import pytest

from tests.client.conftest import app, closed_url, provider  # noqa: F401
from tests.client_js import node

PROGRAM = """
import {{ json }} from "node:stream/consumers";
import {{ setTimeout as sleep }} from "node:timers/promises";
import {{ budgetRefusal, Tracker }} from "costtracker-client";
import {{ all, openai, PROMPT, SDKS }} from "./sdks.mjs";

const given = await json(process.stdin);
const tracker = new Tracker({options});
const {{ fetch }} = tracker;
const value = await tracker.context({{ tenant: process.env.TENANT }}, async () => {{ {body} }});
console.log(JSON.stringify(value ?? null));
"""


@pytest.fixture(autouse=True)
def built():
    if not node.has_node():
        pytest.skip(node.NO_NODE)
    node.build()


@pytest.fixture
def js(built, app):  # noqa: F811
    """Runs the body of an async function, with a `tracker` and in the tenant's context. The program then just ends."""

    def js(body, given=None, **options):
        source = PROGRAM.format(options=json.dumps({"budgetTimeoutMs": 60_000, **options}), body=body)
        run = node.run_module(source, app.environment() | {"PROVIDER_URL": app.provider.url}, given=given)
        assert "could not meter" not in run.log
        return run

    return js
