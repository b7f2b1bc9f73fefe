"""Who served a call, from what a span says."""

from functools import lru_cache
from urllib.parse import urlsplit

# The longest name that a span's provider starts with wins. A framework that names itself leaves it to the model.
_NAMES = {
    "az.ai": "azure",
    "azure": "azure",
    "azure_openai": "azure",
    "azure-openai": "azure",
    "aws": "aws",
    "aws_bedrock": "aws",
    "amazon-bedrock": "aws",
    "amazon_bedrock": "aws",
    "bedrock": "aws",
    "gcp": "google",
    "gemini": "google",
    "google_genai": "google",
    "google_vertexai": "google",
    "google-gla": "google",
    "google-vertex": "google",
    "vertex": "google",
    "vertex_ai": "google",
    "vertexai": "google",
    "mistral_ai": "mistral",
    "mistralai": "mistral",
    "togetherai": "together",
    "x_ai": "x-ai",
    "xai": "x-ai",
    "gcp.vertex.agent": "",
    "gateway": "",
    "langchain": "",
    "langgraph": "",
    "strands-agents": "",
    "_other": "",
}
# Services that are called through another vendor's SDK, whose name the span then gives.
_HOSTS = {
    ".openai.azure.com": "azure",
    ".cognitiveservices.azure.com": "azure",
    ".services.ai.azure.com": "azure",
    ".api.anthropic.com": "anthropic",
    ".api.cerebras.ai": "cerebras",
    ".api.deepseek.com": "deepseek",
    ".api.fireworks.ai": "fireworks",
    ".api.groq.com": "groq",
    ".api.mistral.ai": "mistral",
    ".api.perplexity.ai": "perplexity",
    ".api.together.xyz": "together",
    ".api.x.ai": "x-ai",
    "aiplatform.googleapis.com": "google",
    ".generativelanguage.googleapis.com": "google",
    ".openrouter.ai": "openrouter",
}


@lru_cache(maxsize=1024)
def provider_of(name: str, address: str = "") -> str:
    """`address` is the server's host or URL. The result is "" where only the model can tell."""
    host = f".{_host(address)}"
    for ending, provider in _HOSTS.items():
        if host.endswith(ending):
            return provider
    words = name.lower().split(".")
    for length in range(len(words), 0, -1):
        if (start := ".".join(words[:length])) in _NAMES:
            return _NAMES[start]
    # The Vercel AI SDK adds the API: openai.chat, anthropic.messages.
    return words[0]


def _host(address: str) -> str:
    if "//" not in address:
        return address.lower().partition(":")[0]
    try:
        return urlsplit(address).hostname or ""
    except ValueError:
        return ""
