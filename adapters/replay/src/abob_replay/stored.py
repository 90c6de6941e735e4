"""Finds the knobs and the arms that a run has stored in its recording, so that it can go on."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from abob_core import AbobError, Labels, Space
from abob_replay.knobs import Setting, read_known_setting
from abob_replay.layout import Layout
from abob_replay.sheet import Column, Sheet, fold


def stored_settings(sheet: Sheet, layout: Layout, rows: Labels, space: Space) -> dict[str, Setting]:
    """Read the knobs of `space`, in its order and with its values. Nothing is inferred."""
    settings = {}
    for knob in space.knobs:
        column = layout.knobs.get(knob.name) or _column(sheet, rows, knob.name)
        known = list(knob.points())
        settings[knob.name] = read_known_setting(sheet, column, rows, layout.conditional, known)
    return settings


def _column(sheet: Sheet, rows: Labels, name: str) -> Column:
    """Return the column that gave an inferred knob its name. Of several, it is one that varies."""
    named = [column for column in sheet.columns if name in (column.name, fold(column.name))]
    if not named:
        raise AbobError(
            f"{sheet.header}: there is no column for the run's knob {name!r}; put the recording "
            "back as it was, or start a new run"
        )
    return max(named, key=lambda c: (len(set(c.cells(rows).texts)) > 1, c.name == name))


def stored_arms(sheet: Sheet, found: Iterable[Mapping[str, Any]], space: Space) -> Labels:
    """Return the arm of each configuration that was `found`, or -1 if `space` has none for it."""
    places = {_identity(config): arm for arm, config in enumerate(space)}
    arms = np.array([places.get(_identity(config), -1) for config in found], dtype=np.intp)
    if len(lost := np.setdiff1d(np.arange(len(space)), arms)):
        shown = " ".join(f"{name}={value}" for name, value in space[int(lost[0])].items())
        more = f", nor of {len(lost) - 1:,} more" if len(lost) > 1 else ""
        raise AbobError(
            f"{sheet.source} has no measurement of the run's arm {shown}{more}; put the "
            "recording back as it was, or start a new run"
        )
    return arms


def _identity(config: Mapping[str, Any]) -> tuple[tuple[bool, Any], ...]:
    # True equals 1, but they are two values of a knob.
    return tuple((isinstance(value, bool), value) for value in config.values())
