"""What the tests build their chains and agents from."""

import pytest
from langchain_core.prompts import ChatPromptTemplate

from tests.client.app import MESSAGES
from tests.client.standins import Turn

# LangChain's own, about its batches, its completion models and the handlers that a refusal leaves uncalled.
LANGCHAINS_WARNINGS = pytest.mark.filterwarnings(
    "ignore:Unexpected type for token usage", "ignore:deprecated", "ignore:coroutine 'ahandle_event' was never awaited"
)

TASK = {"messages": MESSAGES}
TEMPLATE = ChatPromptTemplate([("user", "Answer {question}")])
AT_ONCE = {"wait_exponential_jitter": False}
LOOK_UP = Turn(tool="look_up")


def look_up() -> str:
    """Look something up."""
    return "a private finding"


async def drain(stream):
    return [item async for item in stream]
