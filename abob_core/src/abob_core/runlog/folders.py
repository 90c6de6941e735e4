"""Where abob keeps its own files."""

import os
import secrets
import time
from pathlib import Path

from abob_core.errors import AbobError


def state_folder() -> Path:
    """Return the folder for this user's journals and unnamed runs. It may not exist yet."""
    if chosen := os.environ.get("ABOB_STATE_DIR"):
        return Path(chosen).absolute()
    usual = Path(os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state"), "abob")
    if usual.is_absolute() and can_create(usual):
        return usual
    # A service account often has no home.
    spare = Path(f"/var/tmp/abob-{os.geteuid()}")
    spare.mkdir(mode=0o700, exist_ok=True)
    if spare.lstat().st_uid != os.geteuid():
        raise AbobError(f"{usual} is not writable, and {spare} is not yours; set ABOB_STATE_DIR")
    return spare


def can_create(folder: Path) -> bool:
    """Say whether `folder` exists and is writable, or could be made."""
    nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
    return os.path.isdir(nearest) and os.access(nearest, os.W_OK | os.X_OK)


def unique_name() -> str:
    """Return a name that sorts by time."""
    return f"{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(3)}"


def sync_folder(folder: Path) -> None:
    """Make the folder's entries survive a power cut."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
