"""Reads JSON: one object a line, an array of objects, or a Kernel Tuner cache."""

import json
import logging
import re
from collections.abc import Iterable, Iterator
from typing import Any

from abob_core import AbobError
from abob_replay.decoding import lines_of
from abob_replay.sheet import Sheet

_ASIDE = re.compile(rb"(?m)^[ \t]*(?://|```|#)[^\r\n]*")
_START = re.compile(rb'(?:\s|(?://|```|#)[^\r\n]*[\r\n])*(?:\{\s*["}]|(\[)\s*[{\]])')
_log = logging.getLogger("abob")


class _Spelt(str):
    """A fraction as the file spells it, since 3.10 may be a version. It has no quotes in a list."""

    __repr__ = str.__str__


_decode = json.JSONDecoder(parse_float=_Spelt).decode


def is_json(data: bytes) -> bool:
    """Tell JSON from a table by how it begins, as a file's name may say nothing."""
    return bool(_START.match(data[:65536]))


def read_json(source: str, data: bytes) -> Sheet:
    """Return a row for each object. A nested key is named like `outer.inner`."""
    data = _ASIDE.sub(b"", data)
    first = next((line for line in lines_of(data) if line.strip()), "")
    try:
        whole = json.loads(first.strip().rstrip(","))
    except (ValueError, RecursionError):
        whole = None
    if isinstance(whole, dict) and not _is_cache(whole):
        return _sheet(Sheet(source), _lines(source, data))
    text = lines_of(data).read()
    document = _document(source, text)
    if isinstance(document, list):
        return _sheet(Sheet(source, "entry"), enumerate(document, 1))
    if not _is_cache(document):
        raise AbobError(
            f"{source} is one JSON object, but no Kernel Tuner cache with its 'tune_params_keys' "
            "and 'cache'; give one object for each measurement, a line each or in an array"
        )
    return _kernel_tuner(source, document)


def _is_cache(document: dict[str, Any]) -> bool:
    knobs, cache = document.get("tune_params_keys"), document.get("cache")
    return isinstance(knobs, list) and isinstance(cache, dict)


def _kernel_tuner(source: str, document: dict[str, Any]) -> Sheet:
    objective = str(document.get("objective") or "time")
    knobs = list(map(str, document["tune_params_keys"]))
    sheet = Sheet(source, "entry", knobs=knobs, metric=objective, units={"time": "ms"})
    sheet.directions["time"] = "minimize"
    return _sheet(sheet, enumerate(document["cache"].values(), 1))


def _document(source: str, text: str) -> Any:
    try:
        return _decode(text)
    except RecursionError as error:
        raise AbobError(f"{source} is nested too deeply to be measurements") from error
    except json.JSONDecodeError as error:
        # Kernel Tuner writes its two closing braces only when it finishes.
        for mended in text.rstrip().rstrip(",") + "}}", re.sub(r",(\s*[\]}])", r"\1", text):
            try:
                return _decode(mended)
            except ValueError:
                continue
        raise _invalid(source, error.lineno, error) from error


def _lines(source: str, data: bytes) -> Iterator[tuple[int, Any]]:
    for number, line in enumerate(lines_of(data), 1):
        if text := line.rstrip().rstrip(","):
            try:
                yield number, _decode(text)
            except json.JSONDecodeError as error:
                if line.endswith("\n"):
                    raise _invalid(source, number, error) from error
                _log.warning("%s, line %d is cut short, and is left out", source, number)


def _invalid(source: str, line: int, error: json.JSONDecodeError) -> AbobError:
    return AbobError(
        f"{source}, line {line}, column {error.colno}: not valid JSON ({error.msg}); mend it there"
    )


def _sheet(sheet: Sheet, records: Iterable[tuple[int, Any]]) -> Sheet:
    places: dict[str, int] = {}

    def row(number: int, record: Any) -> tuple[int, list[str]]:
        if not isinstance(record, dict):
            raise AbobError(f"{sheet.source}, {sheet.unit} {number}: expected a JSON object")
        cells = [""] * len(places)
        for name, text in _flatten(record):
            if name not in places:
                places[name] = len(places)
                sheet.add_column(name)
                cells.append("")
            cells[places[name]] = text
        return number, cells

    sheet.extend(row(*numbered) for numbered in records)
    return sheet


def _flatten(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for name, value in record.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{name}.")
        else:
            yield prefix + name, "" if value is None else str(value).replace("\0", "")
