"""Finds a block device's queue in sysfs, and reads and writes its files."""

import contextlib
import difflib
import errno
import os
import re
import stat
from pathlib import Path

from abob_core import AbobError, Refused

SYSFS = Path("/sys")
FEWEST_REQUESTS = 4


def find_device(given: str, directory: Path, sysfs: Path = SYSFS) -> Path:
    """Return the sysfs folder of a disk, given its name, its node or a link to that."""
    name = given.strip()
    folder = sysfs / "class/block" / name
    if "/" in name:
        folder = directory / name
        with contextlib.suppress(OSError):
            if stat.S_ISBLK((node := folder.stat()).st_mode):
                folder = sysfs / f"dev/block/{os.major(node.st_rdev)}:{os.minor(node.st_rdev)}"
    folder = Path(os.path.realpath(folder))
    if os.path.exists(folder / "partition"):
        raise AbobError(
            f"{given} is a partition, with no queue of its own; give --device {folder.parent.name}"
        )
    if not (folder.is_relative_to(sysfs) and os.path.isdir(folder / "queue")):
        disks = sorted(disk.name for disk in sysfs.glob("block/*"))
        nearest = difflib.get_close_matches(Path(name).name.lower(), disks, n=1)
        hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
        listed = ", ".join(disks[:40]) or f"none in {sysfs / 'block'}"
        raise AbobError(f"there is no block device {given!r}.{hint} Devices: {listed}")
    return folder


class Queue:
    """The files of one device's queue, named as under its `queue` folder."""

    def __init__(self, device: Path) -> None:
        self.device = device
        self.folder = device / "queue"

    def has(self, name: str) -> bool:
        """Say whether the device has this setting. Some files are there, but fail when read."""
        try:
            self.read(name)
        except AbobError:
            return False
        return True

    def read(self, name: str) -> int | str:
        """Return a setting. For the scheduler, that is the one in brackets."""
        text = self._text(name)
        if chosen := re.search(r"\[(.+)\]", text):
            return chosen[1]
        return int(text) if re.fullmatch(r"-?[0-9]+", text) else text

    def write(self, name: str, value: int | str) -> None:
        """Write a setting, unless it has that value: a write freezes the queue while it drains."""
        if self.read(name) == value:
            return
        descriptor = self._open(name, os.O_TRUNC)
        try:
            os.write(descriptor, f"{value}\n".encode())
        except OSError as error:
            kind = AbobError if error.errno == errno.ENODEV else Refused
            raise kind(f"{self.device.name} refused {name}={value}: {error.strerror}") from error
        finally:
            os.close(descriptor)

    def check_permission(self, name: str) -> None:
        """Fail unless this process may write the setting. Nothing is written."""
        os.close(self._open(name, 0))

    def schedulers(self) -> list[str]:
        """Return the schedulers that the device offers."""
        return re.findall(r"[^\s\[\]]+", self._text("scheduler")) if self.has("scheduler") else []

    def tunables(self) -> dict[str, int | str]:
        """Return the current scheduler's own settings."""
        files = sorted(self.folder.glob("iosched/*"))
        names = [f"iosched/{file.name}" for file in files if file.stat().st_mode & stat.S_IWUSR]
        return {name: self.read(name) for name in names}

    def scheduler(self) -> int | str:
        """Return the scheduler in force."""
        return self.read("scheduler") if self.has("scheduler") else "none"

    def shows_lowered_depth(self) -> bool:
        """Say whether `nr_requests` is now the driver's own depth, and is below the full one."""
        return self.scheduler() == "none" and int(self.read("nr_requests")) < self._tags()

    def reset_depth(self) -> None:
        """Give the driver its full depth, which can be done only under the scheduler `none`."""
        if (full := self._tags()) > FEWEST_REQUESTS:
            self.write("scheduler", "none")
            # The kernel ignores a write of the number that it shows, true or not.
            if self.read("nr_requests") == full:
                self.write("nr_requests", full - 1)
            self.write("nr_requests", full)

    def depth(self) -> int | None:
        """Return how many requests the hardware takes, or None if the device queues none."""
        tags = self._tags()
        return tags - int(self.read("../mq/0/nr_reserved_tags")) if tags else None

    def _tags(self) -> int:
        return int(self.read("../mq/0/nr_tags")) if self.has("../mq/0/nr_tags") else 0

    def _text(self, name: str) -> str:
        try:
            return (self.folder / name).read_text().strip()
        except OSError as error:
            raise AbobError(f"cannot read {self.folder / name}: {error.strerror}") from error

    def _open(self, name: str, flags: int) -> int:
        try:
            return os.open(self.folder / name, os.O_WRONLY | flags)
        except OSError as error:
            raise AbobError(
                f"cannot write {self.folder / name}: {error.strerror}; "
                "run as root, with sysfs writable"
            ) from error
