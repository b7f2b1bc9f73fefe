"""Which encoding a text file is in, and the same text in UTF-8."""

import codecs
import re
from contextlib import ExitStack

import charset_normalizer

from usage.errors import BadInput, shown
from usage.files.content import Content, scratch_file

UTF8 = "utf-8"

# UTF-32's little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF8, UTF8),
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_CODE_PAGES = ["cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp932", "cp949", "cp950", "gbk"]
_WORD = re.compile(rb"[A-Za-z\x80-\xff]{1,200}")
_WESTERN_LETTERS = "àáâãäåæçèéêëíîïñòóôõöøùúûüßœ"
_WESTERN_SIGNS = "€£©®°µ·×«»¿¡§ªº–—‘’“”„…•™\xa0"
_SAMPLE_WORDS = 2000


def marked_encoding(head: bytes) -> str | None:
    """What a byte-order mark says, or the zero bytes that UTF-16 puts beside plain letters."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:200:2], head[1:200:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 > letters.count(0):
            return encoding
    return None


def named_encoding(name: str) -> str:
    try:
        b"a".decode(name, "ignore")
        return codecs.lookup(name).name
    except (LookupError, ValueError):
        raise BadInput(f"There is no encoding {shown(name)}. Windows uses names such as cp1252.") from None


def likely_encoding(content: Content, *, is_json: bool) -> str:
    """Of a file that is not valid UTF-8: still that if only a few bytes stray, or a code page that clearly fits."""
    words = _foreign_words(content)
    strays = [word for word in words if not _decoded(word, UTF8)]
    if len(strays) * 2 <= len(words):
        return UTF8
    if all(_is_western(word) for word in strays):
        return "cp1252"
    matches = list(charset_normalizer.from_bytes(b" ".join(strays), cp_isolation=_CODE_PAGES))
    if matches and _stands_out(matches):
        return matches[0].encoding
    if is_json:
        # JSON is UTF-8 by definition, so only the lines that are not need to be refused.
        return UTF8
    pages = dict.fromkeys([*(match.encoding for match in matches[:2]), "cp1251", "cp1252"])
    readings = [f"{shown(text)} in {page}" for page in pages if (text := _decoded(strays[0], page))]
    raise BadInput(
        "The file is not UTF-8, and does not show which code page it is in"
        + (f": one word reads {', '.join(readings)}" if readings else "")
        + ". Name it with --encoding, or save the file as UTF-8."
    )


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


def _foreign_words(content: Content) -> list[bytes]:
    words: dict[bytes, None] = {}
    for chunk in content.chunks():
        lines = (line for line in chunk.splitlines() if not line.isascii())
        words |= dict.fromkeys(word for line in lines for word in _WORD.findall(line) if not word.isascii())
        if len(words) >= _SAMPLE_WORDS:
            break
    return list(words)[:_SAMPLE_WORDS]


def _decoded(word: bytes, encoding: str) -> str | None:
    try:
        return word.decode(encoding)
    except UnicodeDecodeError:
        return None


def _is_western(word: bytes) -> bool:
    """Other alphabets read in cp1252 as runs of accented letters, or with signs in the middle of a word."""
    text = _decoded(word, "cp1252")
    if text is None:
        return False
    parts = re.split("[’–—\xa0]", text.strip(_WESTERN_SIGNS).lower())
    return not any(re.search(f"[^a-z{_WESTERN_LETTERS}]|[^a-z]{{3}}|^[^a-z]{{2}}$", part) for part in parts) and not (
        re.match("£[^\\W\\d]", text)
    )


def _stands_out(matches: list[charset_normalizer.CharsetMatch]) -> bool:
    best, *rivals = matches
    return best.chaos < 0.05 and best.coherence >= 0.3 + max((rival.coherence for rival in rivals), default=0)
