"""costtracker's id for the provider behind a host. With none, the server infers the provider from the model."""

import re
from functools import lru_cache

_HOSTS = {
    r"(.+\.)?api\.openai\.com": "openai",
    r"api\.anthropic\.com|claude\.googleapis\.com": "anthropic",
    r"api\.deepseek\.com": "deepseek",
    r".+\.googleapis\.com": "google",
    r"bedrock-.+\.(amazonaws\.com|api\.aws)": "aws",
    r".+\.((openai|cognitiveservices|services\.ai)\.azure\.com|azure-api\.net)": "azure",
    r"api\.x\.ai": "x-ai",
    r"api\.cohere\.(ai|com)": "cohere",
    r"api\.mistral\.ai": "mistral",
    r"api\.groq\.com": "groq",
    r"(api\.)?openrouter\.ai": "openrouter",
    r"api\.together\.(xyz|ai)": "together",
    r"api\.fireworks\.ai": "fireworks",
    r"api\.perplexity\.ai": "perplexity",
    r"api\.cerebras\.ai": "cerebras",
    r"api\.moonshot\.(ai|cn)": "moonshotai",
    r"api\.minimaxi?\.(com|io)": "minimax",
    r"api\.novita\.ai": "novita",
    r"api\.z\.ai": "zai",
    r"open\.bigmodel\.cn": "zhipuai",
    r"api\.voyageai\.com": "voyageai",
    r"inference\.baseten\.co": "baseten",
}


@lru_cache(maxsize=256)
def provider_at(host: str) -> str | None:
    return next((provider for pattern, provider in _HOSTS.items() if re.fullmatch(pattern, host.lower())), None)
