"""Finished runs, kept so that a reproduction can go on and its figures can share them."""

import contextlib
import json
from dataclasses import asdict
from importlib import metadata
from pathlib import Path

from abob_compare.playing import Run
from abob_core import State


def _version() -> str:
    for name in ("abob", "abob-compare"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            return metadata.version(name)
    return ""


def key(job: State) -> str:
    """Return text that is the same for equal jobs."""
    return json.dumps(job, sort_keys=True)


class Archive:
    """A JSON Lines file that only grows. A torn line, or another version's, is passed over."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._version = _version()
        self._runs: dict[str, Run] = {}
        saved = path.read_bytes() if path.exists() else b""
        self._torn = bool(saved) and not saved.endswith(b"\n")
        for line in saved.splitlines():
            with contextlib.suppress(ValueError, LookupError, TypeError):
                entry = json.loads(line)
                if entry["version"] == self._version:
                    self._runs[key(entry["job"])] = Run(**entry["run"])

    def __contains__(self, job: State) -> bool:
        return key(job) in self._runs

    def __getitem__(self, job: State) -> Run:
        return self._runs[key(job)]

    def add(self, job: State, run: Run) -> None:
        """Keep a run."""
        line = json.dumps({"version": self._version, "job": job, "run": asdict(run)})
        with self._path.open("a", encoding="utf-8") as file:
            file.write(f"\n{line}\n" if self._torn else f"{line}\n")
        self._torn = False
        self._runs[key(job)] = run
