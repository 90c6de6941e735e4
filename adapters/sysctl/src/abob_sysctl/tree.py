"""Reads and writes the files under /proc/sys, or under a folder that stands in for it."""

import difflib
import os
import re
import stat
from pathlib import Path

from abob_core import AbobError, Refused
from abob_sysctl.keys import key_at, path_of

PROC_SYS = Path("/proc/sys")
_NUMBERS = re.compile(r"\s*(?:(?:0|-?[1-9][0-9]*)(?:\s+|$))+")


def numbers(text: str) -> list[int]:
    """Return the fields of a number or a vector, and none for a string."""
    return list(map(int, text.split())) if _NUMBERS.fullmatch(text) else []


def plain(text: str) -> int | str:
    """Return a number as one, a vector with single spaces, and a string as it is."""
    fields = numbers(text)
    return fields[0] if len(fields) == 1 else " ".join(map(str, fields)) or text


class Tree:
    """The keys under one root. They are given in their dotted form."""

    def __init__(self, root: Path) -> None:
        self.root = Path(os.path.realpath(root))
        if not self.root.is_dir():
            raise AbobError(f"there is no folder {root}; sysctl needs Linux, or another --root")
        self.is_kernel = _on_procfs(self.root)
        # Under a lower root, a key that must be refused would go by another name.
        if self.is_kernel and not (self.root / "kernel/ostype").exists():
            raise AbobError(f"{root} is not the top of the sysctl tree; leave --root out")

    def read(self, key: str) -> int | str:
        """Return a key's value, in its `plain` form."""
        try:
            data = self._file(key).read_bytes()
        except OSError as error:
            raise AbobError(f"cannot read {key}: {error.strerror}") from error
        return plain(os.fsdecode(data).removesuffix("\n"))

    def write(self, key: str, value: int | str) -> None:
        """Write a value, unless the key has it. A refused vector may have been partly applied."""
        if self.read(key) != plain(str(value)):
            descriptor = self._open(key, os.O_TRUNC)
            try:
                # One call, since the kernel ignores a number that starts further into the file.
                os.write(descriptor, os.fsencode(f"{value}\n"))
            except OSError as error:
                raise Refused(f"the kernel refused {key}={value}: {error.strerror}") from error
            finally:
                os.close(descriptor)

    def exists(self, key: str) -> bool:
        """Say whether the key is there. An interface's keys go when it does."""
        return os.path.isfile(self._file(key))

    def settings(self, pattern: str) -> list[str]:
        """Return the keys that match a glob and that are not read-only."""
        files = sorted(self.root.glob(path_of(pattern)))
        return [self._key(file) for file in files if file.stat().st_mode & stat.S_IWUSR]

    def check_setting(self, key: str) -> None:
        """Fail unless the key is there, and is of a kind that can be read and written."""
        if not self.exists(key):
            raise self._unknown(key)
        mode = self._file(key).stat().st_mode
        if not mode & stat.S_IRUSR:
            raise AbobError(f"{key} cannot be read, so it could not be restored")
        if not mode & stat.S_IWUSR:
            raise AbobError(f"{key} is read-only{self._host_only(key)}")

    def check_permission(self, key: str) -> None:
        """Fail unless this process may write the key. Nothing is written."""
        os.close(self._open(key, 0))

    def _open(self, key: str, flags: int) -> int:
        try:
            return os.open(self._file(key), os.O_WRONLY | flags)
        except OSError as error:
            raise AbobError(
                f"cannot write {key}: {error.strerror}; run as root, with {self.root} writable"
            ) from error

    def _file(self, key: str) -> Path:
        return self.root / path_of(key)

    def _key(self, file: Path) -> str:
        return key_at(str(file.relative_to(self.root)))

    def _unknown(self, key: str) -> AbobError:
        known = [
            self._key(Path(top, name)) for top, _, names in os.walk(self.root) for name in names
        ]
        same_leaf = [other for other in known if other.endswith(f".{key}")]
        nearest = same_leaf or difflib.get_close_matches(key.lower(), known, n=1)
        hint = f". Did you mean {nearest[0]!r}?" if nearest else ""
        return AbobError(f"there is no sysctl {key!r} in {self.root}{self._host_only(key)}{hint}")

    def _host_only(self, key: str) -> str:
        # Only the host's network namespace has this key.
        inside = self.is_kernel and not self.exists("net.core.netdev_max_backlog")
        note = " (this network namespace leaves some keys to the host)"
        return note if inside and key.startswith("net.") else ""


def _on_procfs(folder: Path) -> bool:
    device = folder.stat().st_dev
    try:
        mounts = Path("/proc/self/mountinfo").read_text(errors="replace").splitlines()
    except OSError:
        return False
    number = f"{os.major(device)}:{os.minor(device)}"
    return any(mount.split()[2] == number and " - proc " in mount for mount in mounts)
