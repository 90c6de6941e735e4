"""A note in a run's folder that its system went down, from whoever found that out."""

import contextlib
import os
from pathlib import Path

from abob_core.runlog.schema import DATABASE

_NAME = "outage"


def note_outage(folder: Path, reason: str) -> None:
    """Leave the note, if the run is there to take it."""
    with contextlib.suppress(OSError):
        if (folder / DATABASE).exists():
            flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
            with open(os.open(folder / _NAME, flags, 0o666), "w", encoding="utf-8") as file:
                file.write(reason)


def take_outage(folder: Path) -> str | None:
    """Return the note's reason, if there is one, and remove it."""
    with contextlib.suppress(OSError):
        reason = (folder / _NAME).read_text("utf-8", "replace")
        (folder / _NAME).unlink()
        return reason
    return None
