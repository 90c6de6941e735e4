"""Knobs as a shell's variables."""

import re
from collections.abc import Mapping
from typing import Any

from abob_core.errors import AbobError
from abob_core.space.notation import format_value


def knob_variables(config: Mapping[str, Any]) -> dict[str, str]:
    """Give each knob a variable, in order. What cannot be part of its name becomes `_`."""
    owners: dict[str, str] = {}
    for name in config:
        variable = re.sub(r"\W|^(?=\d)", "_", name, flags=re.ASCII)
        if owners.setdefault(variable, name) != name:
            raise AbobError(
                f"the knobs {owners[variable]!r} and {name!r} would both be ${variable}; rename one"
            )
    return {variable: format_value(config[name]) for variable, name in owners.items()}
