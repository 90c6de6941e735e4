"""From a file to UTF-8: gzip, the size limit, byte-order marks and code pages."""

import codecs
import gzip
import io
import itertools
import logging
import os
import re
import zlib
from pathlib import Path

from abob_core import AbobError, to_utf8

MAX_BYTES = 256 * 2**20
_GZIP = b"\x1f\x8b"
_OTHER_FORMATS = {
    rb"PK\x03\x04": "a workbook or a zip archive",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook",
    rb"PAR1\x15": "a Parquet file",
    rb"SQLite format 3\0": "an SQLite database",
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd": "compressed, but not with gzip",
    rb"(?s).{257}ustar[\0 ]": "a tar archive",
}
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1259), 874, 932, 949, 950)] + ["gb18030"]
_SAMPLE = 2**20
_log = logging.getLogger("abob")


def read_utf8(path: Path) -> bytes:
    """Return the file's text in UTF-8, with no byte-order mark and no NUL."""
    data = _read(path)
    for magic, what in _OTHER_FORMATS.items():
        if re.match(magic, data):
            raise AbobError(f"{path} is {what}; save the measurements as CSV, and name that file")
    data = to_utf8(data, path)
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", data[:4096])) > len(data[:4096]) / 50:
        raise AbobError(f"{path} is not text; save the measurements as CSV, and name that file")
    # Files that were joined have a mark at the start of each part.
    data = data.replace(codecs.BOM_UTF8, b"").replace(b"\0", b"")
    if not data.isascii():
        try:
            data.decode()
        except UnicodeDecodeError as error:
            return _from_code_page(path, data, error.start).encode()
    return data


def lines_of(data: bytes) -> io.TextIOWrapper:
    """Return the lines of UTF-8 text, whatever ends them."""
    return io.TextIOWrapper(io.BytesIO(data), encoding="utf-8")


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            _check_size(path, os.fstat(file.fileno()).st_size)
            data = _drain(path, file)
        if data.startswith(_GZIP):
            with gzip.GzipFile(fileobj=io.BytesIO(data)) as unpacked:
                return _drain(path, unpacked)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise AbobError(f"{path} is a damaged gzip file ({error}); copy it again") from error
    except OSError as error:
        raise AbobError(f"cannot read {path}: {error.strerror}") from error
    return data


def _drain(path: Path, source: io.BufferedIOBase) -> bytes:
    data = io.BytesIO()
    while block := source.read(_SAMPLE):
        _check_size(path, data.tell() + len(block))
        data.write(block)
    return data.getvalue()


def _check_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise AbobError(
            f"{path} is too large: the limit is {MAX_BYTES // 2**20} MiB, after decompression "
            "too; keep fewer rows or columns"
        )


def _from_code_page(path: Path, data: bytes, first_bad: int) -> str:
    text = data.decode(errors="surrogateescape")
    near = text[max(0, first_bad - _SAMPLE) : first_bad + _SAMPLE] or text[-_SAMPLE:]
    stray = len(re.findall("[\udc80-\udcff]", near))
    in_runs = re.search("[\udc80-\udcff][^\0-\x7f]|[^\0-\x7f][\udc80-\udcff]", near)
    if not in_runs and len(re.findall("[\x80-\ud7ff]", near)) >= stray:
        encoding = "UTF-8 with some cp1252"
        western = bytes(range(128, 256)).decode("cp1252", "replace")
        text = text.translate(dict(enumerate(western, 0xDC80)))
    else:
        encoding = _guess(data)
        text = data.decode(encoding, "replace")
    line = len(data[: first_bad + 1].splitlines())
    _log.warning(
        "%s, line %d is not UTF-8, so the file is read as %s; if a name looks wrong, save it as "
        "UTF-8", path, line, encoding,
    )  # fmt: skip
    return text


def _guess(data: bytes) -> str:
    from charset_normalizer import from_bytes

    # Digits and English headers would drown the few cells that tell code pages apart.
    cells = (found[0] for found in re.finditer(rb'[^,;\t"\r\n]+', data) if not found[0].isascii())
    sample = b" ".join(dict.fromkeys(itertools.islice(cells, 2000)))
    # Accents stand alone or in pairs, where other scripts fill whole words.
    if not re.search(rb"[\x80-\xff]{3}", sample):
        return "cp1252"
    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"
