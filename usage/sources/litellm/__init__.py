"""Calls that went through LiteLLM, from its logger or from its spend logs."""
