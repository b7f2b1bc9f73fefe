"""The ways to connect, each with the few lines to copy."""

import json
import shlex
from string import Template
from typing import NamedTuple

from usage.api.calls import EXAMPLE_CALL
from usage.models.calls import Source

EXAMPLE_TENANT = "acme"


class Step(NamedTuple):
    text: str
    code: str = ""
    """$url is the server's address, $key an API key, $tenant a string literal, and $call a shell's word for a call."""


class Recipe(NamedTuple):
    name: str
    title: str
    source: Source | None
    """The source of the recipe's calls. None if that depends on the file."""
    steps: list[Step]
    page: str = ""
    """For a recipe that needs no API key, the admin page where it continues."""
    permission: str = ""
    """The permission that `page` needs."""
    action: str = ""
    """The text of the link to `page`."""
    for_one_user: bool = False
    """Whether it is set up on one person's machine, whose key can then be bound to them."""

    def filled_in(self, url: str, key: str, tenant: str = EXAMPLE_TENANT) -> list[Step]:
        call = json.dumps(EXAMPLE_CALL | {"tenant": tenant}, ensure_ascii=False)
        given = {"url": url, "key": key, "tenant": json.dumps(tenant, ensure_ascii=False), "call": shlex.quote(call)}
        return [Step(step.text, Template(step.code).substitute(given)) for step in self.steps]


_OTLP_VARIABLES = """\
export OTEL_EXPORTER_OTLP_ENDPOINT=$url
export OTEL_EXPORTER_OTLP_HEADERS="Authorization=Bearer%20$key\""""

_OPENTELEMETRY = [
    Step(
        "For an app in any language that already traces its LLM calls: with OpenInference, OpenLLMetry, the Vercel AI "
        "SDK, pydantic-ai, Logfire, OpenLIT, Strands, Google ADK or the official instrumentors. "
        "Set these, and restart it.",
        _OTLP_VARIABLES,
    ),
    Step(
        "If its exporter uses gRPC or also sends metrics, set these too. Nothing that is sent by gRPC is stored, and "
        "this page seldom sees it. A script must also flush its spans before it ends.",
        "export OTEL_EXPORTER_OTLP_PROTOCOL=http/protobuf\nexport OTEL_METRICS_EXPORTER=none",
    ),
    Step(
        "To say whose call it is, put tenant.id, user.id or session.id on the call's span, on one above it, or on the "
        "resource. No prompt is stored."
    ),
]
_WHERE_TO_SEND = Step("Tell it where to send.", "export COSTTRACKER_URL=$url\nexport COSTTRACKER_API_KEY=$key")
_PYTHON = [
    Step("Install the client from a checkout of costtracker.", "pip install ./client"),
    _WHERE_TO_SEND,
    Step(
        "Wrap your SDK's client, and use it as before. With enforce_budgets=True, a budget can stop a call.",
        """\
from costtracker_client import Tracker
from openai import OpenAI

tracker = Tracker()
openai = tracker.wrap(OpenAI())

with tracker.context(tenant=$tenant, skill_id="triage"):
    openai.chat.completions.create(model="gpt-4o-mini", messages=[{"role": "user", "content": "Hello"}])""",
    ),
]
_JAVASCRIPT = [
    Step(
        "Pack the client in a checkout of costtracker, and install it in your app. It needs Node 20 or later.",
        "(cd client-js && npm pack)\nnpm install PATH/TO/client-js/costtracker-client-*.tgz",
    ),
    _WHERE_TO_SEND,
    Step(
        "Give its fetch to OpenAI's or Anthropic's SDK, or to a provider of the AI SDK. A budget can then stop a call.",
        """\
import { Tracker } from "costtracker-client";
import OpenAI from "openai";

const tracker = new Tracker({ enforceBudgets: true });
const openai = new OpenAI({ fetch: tracker.fetch });

await tracker.context({ tenant: $tenant, skillId: "triage" }, () =>
  openai.chat.completions.create({ model: "gpt-4o-mini", messages: [{ role: "user", content: "Hello" }] }),
);""",
    ),
    Step("A serverless function must send its calls before it returns.", "await tracker.flush();"),
]
_LITELLM = [
    Step(
        "Add this to the proxy's config.yaml, and restart it. Each team becomes a tenant, and no prompt is stored. "
        "Leave out turn_off_message_logging if another of the proxy's loggers needs the messages.",
        """\
litellm_settings:
  callbacks: ["costtracker"]
  request_correlation_in_logs: true
  turn_off_message_logging: true

callback_settings:
  costtracker:
    callback_type: generic_api
    endpoint: $url/api/ingest/litellm
    headers:
      Authorization: Bearer $key
    log_format: single
    max_retries: 6
    retry_delay: 1""",
    ),
]


def _sending_logs(text: str, command: str) -> list[Step]:
    """`command` has {} where the command that sends the logs goes."""
    return [
        Step("To send its logs, install costtracker on the developer's machine, from a checkout.", "pipx install ."),
        Step(
            f"{text} It sends no prompt or path, and counts no call twice, so cron can run it every hour.",
            command.format("COSTTRACKER_API_KEY=$key ~/.local/bin/costtracker import_usage --server $url"),
        ),
    ]


# Only a 402 stops the prompt, so work goes on when the server is down. The prompt is on the input, and is not read.
_HOOK = (
    "r=$$(curl -sm 3 -w '%{http_code}' -H \"Authorization: Bearer $$COSTTRACKER_HOOK_KEY\" "
    "'$url/api/budgets/check?skillId=claude-code&format=text'); "
    "case $$r in *402) printf '\\n\\n%s' \"$${r%402}\" >&2; exit 2;; esac"
)
# Claude Code shows the command with its message, so the key stands apart.
_HOOK_SETTINGS = {
    "env": {"COSTTRACKER_HOOK_KEY": "$key"},
    "hooks": {"UserPromptSubmit": [{"hooks": [{"type": "command", "command": _HOOK}]}]},
}
_CLAUDE_CODE = [
    Step(
        "Set these where Claude Code runs.",
        """\
export CLAUDE_CODE_ENABLE_TELEMETRY=1
export OTEL_LOGS_EXPORTER=otlp
export OTEL_EXPORTER_OTLP_PROTOCOL=http/protobuf
export OTEL_EXPORTER_OTLP_ENDPOINT=$url
export OTEL_EXPORTER_OTLP_HEADERS="Authorization=Bearer $key\"""",
    ),
    Step(
        "To stop a developer who is over a hard limit, add this hook to ~/.claude/settings.json, with that developer's "
        "own key. It sends no prompt, and lets them work if this server is down.",
        json.dumps(_HOOK_SETTINGS, indent=2),
    ),
    *_sending_logs("The logs add the past, the repository and the branch.", "{} ~/.claude/projects"),
]
_CODEX = [
    Step(
        "Add this to ~/.codex/config.toml.",
        """\
[otel.exporter.otlp-http]
endpoint = "$url/v1/logs"
protocol = "binary"
headers = { Authorization = "Bearer $key" }""",
    ),
    *_sending_logs("The logs add the past, the repository and web searches.", "{} ~/.codex/sessions"),
]
_GEMINI_CLI = [
    Step(
        "Add this to ~/.gemini/settings.json.",
        """\
{
  "telemetry": {
    "enabled": true,
    "target": "local",
    "otlpProtocol": "http",
    "otlpEndpoint": "$url",
    "logPrompts": false
  }
}""",
    ),
    Step("Set this where it runs.", 'export OTEL_EXPORTER_OTLP_HEADERS="Authorization=Bearer%20$key"'),
    *_sending_logs("Use the logs in place of the lines above, or for the past.", "{} ~/.gemini/tmp"),
]
_OPENCODE = _sending_logs(
    "Run this for each session, with an id from opencode's session list.",
    "opencode export SESSION > session.json && {} session.json",
)
_CLINE = _sending_logs(
    "For Cline in VS Code, give the folder globalStorage/saoudrizwan.claude-dev/tasks instead.",
    "{} ~/.cline/data/tasks",
)
_REST = [
    Step(
        "Post each call, or an array of them. In place of usage you can send the provider's whole response.",
        """\
curl $url/api/calls \\
  -H "Authorization: Bearer $key" -H "Content-Type: application/json" \\
  -d $call""",
    ),
]
_LANGFUSE = [Step("Give the project's address and keys. Its generations are then copied here every 15 minutes.")]
_FILES = [
    Step(
        "Import a spreadsheet, or the logs of Claude Code, Codex, Cursor, LiteLLM, OpenRouter, Bedrock or Langfuse.",
        "costtracker import_usage FILE_OR_FOLDER",
    ),
]

RECIPES = [
    Recipe("opentelemetry", "OpenTelemetry", Source.OTLP, _OPENTELEMETRY),
    Recipe("python", "Python SDKs", Source.API, _PYTHON),
    Recipe("javascript", "JavaScript SDKs", Source.API, _JAVASCRIPT),
    Recipe("litellm", "LiteLLM", Source.LITELLM, _LITELLM),
    Recipe("claude-code", "Claude Code", Source.OTLP, _CLAUDE_CODE, for_one_user=True),
    Recipe("codex", "Codex", Source.OTLP, _CODEX, for_one_user=True),
    Recipe("gemini-cli", "Gemini CLI", Source.OTLP, _GEMINI_CLI, for_one_user=True),
    Recipe("opencode", "opencode", Source.OPENCODE, _OPENCODE, for_one_user=True),
    Recipe("cline", "Cline", Source.CLINE, _CLINE, for_one_user=True),
    Recipe("rest", "REST", Source.API, _REST),
    Recipe(
        "langfuse",
        "Langfuse",
        Source.LANGFUSE,
        _LANGFUSE,
        page="admin:usage_langfuseproject_add",
        permission="usage.add_langfuseproject",
        action="Add a Langfuse project",
    ),
    Recipe("files", "Files", None, _FILES, page="import", permission="usage.add_call", action="Upload a file"),
]
