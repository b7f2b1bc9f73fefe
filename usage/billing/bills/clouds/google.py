"""The Gemini API and Vertex AI, where a partner's model is a service of its own."""

import re
from functools import lru_cache

from usage.billing.bills.clouds.lines import LLMLine, Named, halves
from usage.billing.bills.clouds.spellings import Spellings, words_of

ID = "google"

_GEMINI_API = re.compile(r"Gemini API|Generative Language API", re.IGNORECASE)
_VERTEX = re.compile(r"Vertex AI( Model Garden)?|(Gemini Enterprise )?Agent Platform|", re.IGNORECASE)
_PARTNERS = re.compile(r"(Anthropic |Claude|Mistral|Codestral|Llama|Jamba|Grok|DeepSeek|Qwen|Kimi|GLM)", re.IGNORECASE)
_LLM_SKU = re.compile(r"gemini|gemma|claude|(?<![a-z])tokens?(?![a-z])|model as a service|embedding", re.IGNORECASE)
_OTHER_PRODUCTS = re.compile(r"CodeMender|Code Assist|Cloud Assist|Colab|Workbench|Notebook", re.IGNORECASE)
_FIXED = re.compile(r"Provisioned Throughput", re.IGNORECASE)
_MODALITIES = ("text", "image", "audio", "video")
_IMAGE = re.compile(r"(?<![a-z])image(?![a-z])", re.IGNORECASE)
_SHARED_SKUS = {"gemini-3-pro-preview": ("gemini-3.1-pro-preview",)}


@lru_cache(maxsize=4096)
def llm_line(service: str, sku: str) -> LLMLine | None:
    is_fixed = _FIXED.search(sku)
    on_vertex = _VERTEX.fullmatch(service) and (is_fixed or _LLM_SKU.search(sku) or (service and not sku))
    by_partner = _PARTNERS.match(service) or re.search(r"(Input|Output) Tokens", sku)
    if _OTHER_PRODUCTS.search(f"{service} {sku}") or not (_GEMINI_API.fullmatch(service) or on_vertex or by_partner):
        return None
    return LLMLine.of(service, sku, is_fixed=is_fixed)


def models_of(name: str, spellings: Spellings) -> Named:
    service, sku = halves(name)
    found = spellings.models_in(service) | spellings.models_in(sku)
    if any("image" in model for model in found) and _may_be_a_modality(words_of(sku)):
        found |= spellings.models_in(_IMAGE.sub("", sku))
    if len(found) != 1:
        return Named(tuple(sorted(found)))
    [model] = found
    return Named((model, *_SHARED_SKUS.get(model, ())), first_is_named=True)


def _may_be_a_modality(words: list[str]) -> bool:
    """Flash Image Input is an image sent to Flash, or anything sent to Flash Image. Only the latter puts images out."""
    return "output" not in words and sum(word in _MODALITIES for word in words) == 1
