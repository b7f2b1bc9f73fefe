"""Which encoding a text file is in, and the same text in UTF-8."""

import codecs
import re
from collections.abc import Sequence
from contextlib import ExitStack

from usage.errors import BadInput, shown
from usage.files.content import Content, scratch_file

UTF8 = "utf-8"

_WIDE = ("utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be")
_CODE_PAGES = (*(f"cp{number}" for number in (932, 949, 950, *range(1250, 1257))), "gbk")
_WORD = re.compile(rb"[@-\xff]+")
_SAMPLED_WORDS = 2000


def marked_encoding(head: bytes) -> str | None:
    """The form of Unicode that a file's start shows, by a byte-order mark or by the zero bytes of UTF-16."""
    if head.startswith(codecs.BOM_UTF8):
        return UTF8
    may_be_wide = b"\0" in head or head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return _detected(head, _WIDE) if may_be_wide else None


def named_encoding(name: str) -> str:
    try:
        b"a".decode(name, "ignore")
        return codecs.lookup(name).name
    except (LookupError, ValueError):
        raise BadInput(f"There is no encoding {shown(name)}. Windows uses names such as cp1252.") from None


def likely_encoding(content: Content, *, is_json: bool = False) -> str:
    """For a file that is not valid UTF-8. It still counts as that if most of its words are, as in a log cut short."""
    words = _foreign_words(content)
    strays = [word for word in words if word.decode(errors="ignore").encode() != word]
    if len(strays) * 2 <= len(words):
        return UTF8
    if len(strays) == 1 and len(strays[0]) == 1 and strays[0] < b"\xc0":
        # A lone dash or currency sign, which is too little for the detector.
        return "cp1252"
    return _detected(b" ".join(strays), _CODE_PAGES) or UTF8


def word_as_read(content: Content, encoding: str) -> str:
    """No detector is sure of a few names, so the user is shown the word that has the most to go wrong."""
    words = [word.decode(encoding, "replace") for word in _foreign_words(content)]
    return max(words, key=lambda word: sum(not letter.isascii() for letter in word[:40]), default="")


def in_utf8(content: Content, encoding: str, resources: ExitStack) -> Content:
    if encoding in (UTF8, "utf-8-sig"):
        return content
    copy = scratch_file(resources)
    try:
        for text in codecs.iterdecode(content.chunks(), encoding):
            copy.write(text.encode(errors="surrogatepass"))
    except UnicodeError:
        raise BadInput(f"The file is not valid {encoding}. It may be cut short, or need --encoding.") from None
    copy.seek(0)
    return Content(copy)


def is_utf8(content: Content) -> bool:
    try:
        for _ in codecs.iterdecode(content.chunks(), UTF8):
            pass
    except UnicodeDecodeError:
        return False
    return True


def _detected(sample: bytes, among: Sequence[str]) -> str | None:
    # Few files need it, and it takes a tenth of a second to load.
    import chardet

    return chardet.detect(sample, include_encodings=among, compat_names=False, no_match_encoding=None)["encoding"]


def _foreign_words(content: Content) -> list[bytes]:
    """A table of calls is nearly all ASCII, which would drown its few other words."""
    words: dict[bytes, None] = {}
    for chunk in content.chunks():
        lines = (line for line in chunk.splitlines() if not line.isascii())
        words |= dict.fromkeys(word for line in lines for word in _WORD.findall(line) if not word.isascii())
        if len(words) >= _SAMPLED_WORDS:
            break
    return list(words)[:_SAMPLED_WORDS]
