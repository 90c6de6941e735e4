"""Undoes what a journal records, in any process."""

import contextlib
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, cast

from abob_core.errors import AbobError, warn
from abob_core.job.combination import prefixed, within
from abob_core.job.job import Job
from abob_core.plugin.registry import Registry, load_registry
from abob_core.plugin.system_protocols import Applier
from abob_core.runlog.folders import note_outage, state_folder
from abob_core.runlog.reader import RunLog
from abob_core.runlog.schema import DATABASE
from abob_core.safety.adapter_builder import build_applier, entered
from abob_core.safety.host_identity import here
from abob_core.safety.journal import Entry, Journal, journal_paths
from abob_core.safety.locks import Locks, in_use
from abob_core.safety.originals import put_back, target_of


@dataclass(frozen=True)
class Restoration:
    """What became of one journal. It stays on disk while anything has `failed`."""

    journal: Path
    restored: Mapping[str, Any] = field(default_factory=dict)
    stale: Mapping[str, Any] = field(default_factory=dict)
    """Originals from before a reboot, which were dropped and not written."""
    failed: Mapping[str, str] = field(default_factory=dict)
    """The reason, for each setting that is not back."""
    originals: Mapping[str, Any] = field(default_factory=dict)


def restore(
    path: str | os.PathLike[str] | None = None, *, registry: Registry | None = None
) -> list[Restoration]:
    """Put back the originals that killed runs left. Running it twice does no harm.

    `path` is one journal, or a run folder whose journal is wanted. By default, all of this
    user's journals are restored, but for those of tuners that are still running.
    """
    registry = registry or load_registry()
    chosen = None if path is None else Path(os.path.abspath(path))
    one_file = chosen is not None and (chosen.is_file() or chosen.suffix == ".json")
    results = []
    for candidate in [chosen] if chosen and one_file else journal_paths(*_state_of(chosen)):
        try:
            journal = Journal.read(candidate)
            if chosen is None and in_use(journal.keys):
                warn("left alone, as its tuner is running: %s", journal.path)
            elif chosen is None or one_file or _belongs(journal, chosen):
                with Locks() as locks:
                    results.append(undo(journal, locks, registry))
        except FileNotFoundError:
            continue
        except AbobError as error:
            results.append(Restoration(candidate, failed={"the journal": str(error)}))
    if chosen and not results:
        if not (one_file or (chosen / DATABASE).exists()):
            raise AbobError(f"{chosen} is not a journal or a run folder; name one, or nothing")
        warn_of_stranded()
    return results


def _state_of(run_dir: Path | None) -> list[Path]:
    """Return the state folder in which a run last kept its journal. A service has its own."""
    if run_dir is not None:
        with contextlib.suppress(AbobError), RunLog(run_dir, check=False) as log:
            return [Path(log.fact("state_folder", required=False) or state_folder())]
    return []


def _journals(*folders: Path) -> Iterator[Journal]:
    for path in journal_paths(*folders):
        with contextlib.suppress(FileNotFoundError, AbobError):
            yield Journal.read(path)


def warn_of_stranded() -> None:
    """Warn of the journals that dead runs left, since their systems may still be mis-tuned."""
    for journal in _journals():
        with contextlib.suppress(AbobError):
            if not in_use(journal.keys):
                warn(
                    "the run in %s may have left %s mis-tuned; run `abob restore`",
                    journal.job.get("run_dir"),
                    ", ".join(entry.name for entry in journal.entries[:8]),
                )


def stranded(run_dir: Path) -> list[Journal]:
    """Return a run's journals that are still to be undone."""
    return [own for own in _journals(*_state_of(run_dir)) if _belongs(own, run_dir)]


def may_be_stranded(run_dir: Path) -> bool:
    """Say whether a run has such a journal, or keeps its journals where this user cannot look."""
    folders = [folder / "journals" for folder in _state_of(run_dir)]
    closed = any(os.path.exists(own) and not os.access(own, os.R_OK) for own in folders)
    return closed or bool(stranded(run_dir))


def _belongs(journal: Journal, run_dir: Path) -> bool:
    return os.path.realpath(journal.job.get("run_dir") or "/") == os.path.realpath(run_dir)


def undo(journal: Journal, locks: Locks, registry: Registry) -> Restoration:
    """Restore the entries that belong here, and leave only the rest in the journal."""
    locks.take(journal.keys)
    threat = locks.end_commands()
    try:
        # Its watchdog may have been at work while we waited for the locks.
        journal = Journal.read(journal.path)
    except FileNotFoundError:
        return Restoration(journal.path)
    now, then = here(), journal.where
    stale, failed, due = {}, {}, []
    for entry in journal.entries:
        if not now.same_host(then):
            failed[entry.name] = f"it was read on the host {then.host}; restore it there"
        elif now.boot != then.boot and not entry.target.lasting:
            stale[entry.name] = entry.original
        elif now.boot == then.boot and entry.target.namespaced and now.namespace != then.namespace:
            failed[entry.name] = (
                f"it was read in the network namespace {then.namespace.partition('#')[0]}; "
                "restore it there, or delete the journal if that is gone"
            )
        else:
            due.append(entry)
    run_dir = Path(journal.job.get("run_dir") or "/")
    if now.same_host(then) and now.boot != then.boot:
        note_outage(run_dir, "the host went down")
    if due:
        failed |= _write(journal, due, registry)
    if threat:
        failed = {entry.name: threat for entry in due} | failed
    journal.prune(failed)
    restored = {entry.name: entry.original for entry in due if entry.name not in failed}
    return Restoration(
        journal.path, restored, stale, failed, {e.name: e.original for e in journal.entries}
    )


def rebuild(journal: Journal, registry: Registry) -> None:
    """Build the journal's applier again, to load all that it needs and to show that it can be."""
    targets = {entry.name: entry.target for entry in journal.entries}
    build_applier(Job.parse(journal.job, registry), registry, targets)


def _write(journal: Journal, due: Sequence[Entry], registry: Registry) -> dict[str, str]:
    """Restore one adapter after another, the last first. None depends on the others."""
    try:
        parts = Job.parse(journal.job, registry).parts()
    except Exception as error:
        return {entry.name: str(error) for entry in due}
    failed: dict[str, str] = {}
    for prefix, job in reversed(parts.items()):
        if own := within(prefix, {entry.name: entry for entry in due}):
            try:
                failed |= prefixed(prefix, _write_part(job, own, registry))
            except Exception as error:
                failed |= {entry.name: str(error) for entry in own.values()}
    return failed


def _write_part(job: Job, due: Mapping[str, Entry], registry: Registry) -> dict[str, str]:
    built = build_applier(job, registry, {name: entry.target for name, entry in due.items()})
    with contextlib.ExitStack() as stack:
        applier = entered(stack, cast(Applier, built))
        moved = {
            name: f"it was read from {dict(entry.target.place)}, which is not there now"
            for name, entry in due.items()
            if dict(target_of(applier, name, job).place) != entry.target.place
        }
        originals = {name: entry.original for name, entry in due.items() if name not in moved}
        return moved | (put_back(applier, originals) if originals else {})
