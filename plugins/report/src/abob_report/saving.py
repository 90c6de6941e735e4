"""Puts the page on disk whole or not at all, and never over a run's own files."""

import contextlib
import os
import secrets
import shutil
from pathlib import Path

from abob_core import AbobError


def destination(named: Path) -> Path:
    """Return the file to write, with links followed, having checked that it may be replaced."""
    path = Path(os.path.realpath(named))
    if os.path.exists(named) and not os.path.isfile(named):
        raise AbobError(f"{named} is not a regular file; give --output a name such as report.html")
    if not os.path.isdir(path.parent):
        raise AbobError(f"cannot write {named}: there is no folder {path.parent}")
    if os.path.exists(path.parent / "run.db") and path.suffix.lower() not in (".html", ".htm"):
        raise AbobError(
            f"{path} is in a run folder and could be one of the run's own files; "
            "give --output a name that ends in .html"
        )
    return path


def save(page: str, path: Path) -> None:
    """Replace `path` with the page. On failure, what was there stays."""
    draft = path.with_name(f".abob-report-{secrets.token_hex(6)}")
    try:
        with open(draft, "x", encoding="utf-8") as file:
            with contextlib.suppress(FileNotFoundError):
                shutil.copymode(path, draft)
            file.write(page)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise AbobError(
            f"cannot write {path}: {error.strerror}; name another place with --output"
        ) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
