"""What a response's total says about the counts beside it."""


def with_total(prompt: int, output: int, total: int, cache_read: int, cache_write: int) -> tuple[int, int]:
    """The input and output, with whatever the total has beyond them.

    Some gateways leave the cache out of the input. xAI and Gemini leave reasoning out of the output.
    """
    gap = total - prompt - output
    if gap <= 0:
        return prompt, output
    if gap in (cache_read + cache_write, cache_write):
        return prompt + gap, output
    return prompt, output + gap
