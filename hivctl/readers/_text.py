"""Turning a user's file into text, however it was saved."""

import codecs
import os
import re
from pathlib import Path

from hivctl.base import LIMITS, InputError

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_WESTERN = ("cp1252", "mac_roman", "cp850")
_LIKELY = set("éèêôçãáàâíóúñüöäÉ\u2013\u2014\u2019\u00a0…†‰")
_SAMPLE = 100_000


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """The content of a user's file, within the limit on size."""
    most = LIMITS["file bytes"]
    try:
        with Path(path).expanduser().open("rb") as file:
            # A pipe reports no size, so the read is bounded too.
            if os.fstat(file.fileno()).st_size <= most and len(content := file.read(most + 1)) <= most:
                return content
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {path}: {reason}. Give the path of a file.") from None
    raise InputError(f"{path} is over the limit of {most // 10**6:,} MB. Keep only the rows that you need.")


def decode_text(content: bytes, name: str) -> str:
    """Text with plain line feeds and no byte-order mark, from UTF-8, UTF-16 or a legacy code page."""
    declared = next((encoding for mark, encoding in _MARKS if content.startswith(mark)), None)
    try:
        text = content.decode(declared or _unmarked_utf16(content) or "utf-8")
    except UnicodeDecodeError:
        if declared:
            raise InputError(f"{name} is damaged: it is not valid {declared}. Save it again.") from None
        text = content.decode(_code_page(content), errors="replace")
    text = text.lstrip("\ufeff").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{name} is not a text file. Save it as UTF-8 text.")
    return re.sub(r"\r*\n|\r", "\n", text) if "\r" in text else text


def _unmarked_utf16(content: bytes) -> str | None:
    """In UTF-16, every other byte of mostly Latin text is zero."""
    start = content[:1000]
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return encoding
    return None


def _code_page(content: bytes) -> str:
    """Statistical detection needs whole foreign words. For a few accents, the likeliest letters decide."""
    as_utf8 = re.findall(r"[^\x00-\x7f]", content.decode(errors="replace"))
    if as_utf8.count("\ufffd") <= len(as_utf8) / 2:
        return "utf-8"  # with a stray byte
    if re.search(rb"[\xa1-\xff]{4}", content[:_SAMPLE]):
        from charset_normalizer import from_bytes

        if best := from_bytes(content[:_SAMPLE]).best():
            return best.encoding
    accents = content.translate(None, bytes(range(128)))[:_SAMPLE]
    return max(_WESTERN, key=lambda page: sum(c in _LIKELY for c in accents.decode(page, errors="replace")))
