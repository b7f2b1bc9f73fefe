from hashlib import blake2b

from usage import exactjson


def fingerprint(value: object) -> int:
    """64 bits that stand for a JSON value, to fit a bigint column."""
    return int.from_bytes(blake2b(exactjson.encode(value), digest_size=8).digest(), signed=True)


def in_hex(digest: int) -> str:
    """A fingerprint as 16 digits. Stored ids hold these, so the spelling cannot change."""
    return f"{digest % 2**64:016x}"
