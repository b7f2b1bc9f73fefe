"""Names from other tools. An odd name is no reason to lose a call's cost."""

from hashlib import sha256

from usage import values


def usable_name(value: object) -> str:
    """Text or a whole number as a name that can be stored, else "". Long names that begin alike stay apart."""
    if type(value) is int and abs(value) < 10**40:
        return str(value)
    if type(value) is not str:
        return ""
    if not value.isprintable():
        value = value.replace("\0", "").encode(errors="replace").decode()
    text = value.strip()
    if len(text) <= values.MAX_NAME:
        return text
    return f"{text[: values.MAX_NAME - 13]}…{sha256(text.encode()).hexdigest()[:12]}"
