"""Reads a TOML job file, however it was saved."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from abob_core.errors import AbobError, naming, warn
from abob_core.job.job import CORE_OPTIONS, Job, check_settings
from abob_core.plugin.options import lookup
from abob_core.plugin.registry import Registry
from abob_core.plugin.saved_text import to_utf8

_LARGEST = 16 * 2**20


def read_job_file(path: Path) -> dict[str, Any]:
    """Return the file's settings, unchecked. Its tables are plugins' options."""
    try:
        with path.open("rb") as file:
            data = file.read(_LARGEST + 1)
        if len(data) > _LARGEST:
            raise AbobError(f"{path} is over {_LARGEST >> 20} MiB, which is no job file")
        text = _decode(data, path).replace("\r\n", "\n").replace("\r", "\n")
        content = tomllib.loads(text.rstrip("\x1a"))
    except OSError as error:
        raise AbobError(f"cannot read the job file {path}: {error.strerror}") from error
    except RecursionError:
        raise AbobError(f"{path} nests its lists or tables too deeply for a job file") from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise AbobError(f"{path} is not valid TOML: {error}") from error
    nested = content.pop("options", {})
    if not isinstance(nested, dict):
        raise AbobError(f"{path}: put a plugin's options in a table with its name: [storage]")
    tables = [k for k, v in content.items() if isinstance(v, dict) and not lookup(CORE_OPTIONS, k)]
    options = nested | {name: content.pop(name) for name in tables}
    return {**content, "options": options}


def _decode(data: bytes, path: Path) -> str:
    data = to_utf8(data, path)
    try:
        return data.decode()
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        warn("%s is not UTF-8 (line %d), so it is read as Windows-1252", path, line)
        return data.decode("cp1252")


def merge_job(
    path: Path, written: Mapping[str, Any], flags: Mapping[str, Any], registry: Registry
) -> Job:
    """Lay flags over a file's settings. The file's paths start from its own folder."""
    chosen = {**written, **{key: value for key, value in flags.items() if value is not None}}
    above = check_settings(flags, registry, Path(), chosen)
    with naming(f"{path}:"):
        below = check_settings(written, registry, path.parent, chosen)
    if "algo" in above:
        below = {key: value for key, value in below.items() if key not in ("parent", "child")}
    if dropped := [g for g in below.get("guards", ()) if g not in above.get("guards", [g])]:
        warn("--guard replaces the guards of %s: %s", path, ", ".join(map(str, dropped)))
    tables = below["options"]
    for plugin, table in above["options"].items():
        tables[plugin] = {**tables.get(plugin, {}), **table}
    return Job.parse({**below, **above, "options": tables}, registry)
