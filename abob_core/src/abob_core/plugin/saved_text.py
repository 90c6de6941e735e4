"""Reads text as editors and shells save it: in any Unicode encoding, marked or not."""

import codecs
from pathlib import Path

from abob_core.errors import AbobError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def to_utf8(data: bytes, path: Path) -> bytes:
    """Turn the UTF-16 or UTF-32 content of `path` into UTF-8, and drop a byte-order mark.

    Other bytes are left as they are, since only the caller knows what a code page means to it.
    """
    if wide := _wide_encoding(data):
        try:
            data = data.decode(wide).encode()
        except UnicodeDecodeError as error:
            raise AbobError(f"{path} is cut short, or is not {wide} text; save it again") from error
    return data.removeprefix(codecs.BOM_UTF8)


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows in the zero half of each ASCII character. One zero may be a stray.
    even, odd = data[0:256:2], data[1:256:2]
    for encoding, zeros, rest in ("utf-16-le", odd, even), ("utf-16-be", even, odd):
        if zeros[:1] == b"\0" != rest[:1] and zeros.count(0) > 1 + 4 * rest.count(0):
            return encoding
    return None
