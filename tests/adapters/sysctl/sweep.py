"""Tunes each key of this network namespace in turn, and prints what a restore left changed."""

import contextlib
import json
import os
from pathlib import Path

from abob_core import AbobError, Refused, SystemContext
from abob_core.safety.originals import put_back, snapshot
from abob_sysctl.applier import Sysctl, SysctlOptions

ROOT = Path("/proc/sys")
FILES = [
    str(file)
    for table in ("core", "ipv4", "ipv6", "mptcp", "unix")
    for file in sorted((ROOT / "net" / table).rglob("*"))
    if file.is_file() and file.stat().st_mode & 0o600 == 0o600 and "/lo/" not in str(file)
]


def read(file):
    descriptor = os.open(file, os.O_RDONLY)
    try:
        return os.read(descriptor, 4096).decode().strip()
    except OSError:
        return ""
    finally:
        os.close(descriptor)


def others(text):
    """Return values that the key may take, other than the one that it has."""
    *head, last = text.split() or [""]
    if not last.lstrip("-").isdecimal():
        return [word for word in ("reno", "cubic", "userspace") if word != text]
    return [" ".join([*head, str(int(last) + step)]) for step in (1, -1)]


def applier(key):
    return Sysctl(SystemContext(options=SysctlOptions(), knobs={key: None}))


def main():
    # One interface differs from the defaults in every key, so that a reset shows.
    for file in FILES:
        if "/own/" in file and "disable_ipv6" not in file:
            for value in others(read(file))[:1]:
                with contextlib.suppress(OSError):
                    Path(file).write_text(value)
    tuned, left = [], {}
    before = {file: read(file) for file in FILES}
    for file in (file for file in FILES if "/plain/" not in file):
        key = os.path.relpath(file, ROOT)
        try:
            sysctl = applier(key)
        except AbobError:
            continue
        saved = snapshot(sysctl)
        for value in others(before[file]):
            with contextlib.suppress(Refused):
                sysctl.apply({key: value})
                tuned.append(key)
        failed = put_back(applier(key), saved)
        before, earlier = {file: read(file) for file in FILES}, before
        if changed := [*failed, *(file for file in FILES if before[file] != earlier[file])]:
            left[key] = changed
    print(json.dumps({"tuned": sorted(set(tuned)), "left": left}))


main()
