"""A third party's adapter, for the tests: two knobs in real files, with a deterministic metric.

Tests steer it with more files in its folder. `refuse` holds a value of `a` that is turned down,
`ceiling` the most that `a` is granted, and `stuck` the name of a knob that cannot be written.
"""

import os
import time
from dataclasses import dataclass
from pathlib import Path

from abob_core import ApplierPlugin, Int, Refused, RewardSourcePlugin, hookimpl, option


@dataclass(frozen=True)
class Options:
    folder: Path = option(help="Where the knobs' files are.")
    token: str | None = option(None, help="A secret.", redact=lambda _: None)


class Files:
    def __init__(self, context):
        self.folder = context.options.folder

    def knobs(self):
        return [Int("a", 1, 8), Int("b", 1, 8)]

    def read(self):
        return {name: int((self.folder / name).read_text()) for name in "ab"}

    def apply(self, config):
        for name, value in config.items():
            if name == "a":
                value = min(value, int(self.control("ceiling") or value))
                if self.control("refuse") == str(value):
                    raise Refused(f"a cannot be {value}")
            if value != self.read()[name]:
                if self.control("stuck") == name:
                    raise PermissionError(f"{name} is stuck")
                draft = self.folder / f"{name}.{os.getpid()}"
                draft.write_text(str(value))
                draft.replace(self.folder / name)

    def measure(self, window):
        now = self.read()
        (self.folder / "measuring").touch()
        time.sleep(window)
        if self.control("crash"):
            raise RuntimeError("the adapter has a bug")
        return {"speed": 200 - (now["a"] - 6) ** 2 - (now["b"] - 3) ** 2, "heat": now["a"]}

    def control(self, name):
        path = self.folder / name
        return path.read_text() if path.exists() else None


@hookimpl
def abob_appliers():
    yield ApplierPlugin("files", "two files", Files, options=Options)


@hookimpl
def abob_reward_sources():
    yield RewardSourcePlugin("files", "a formula", Files, options=Options, window=0.002)
