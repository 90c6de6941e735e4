"""A recommendation in a form that can be installed."""

import contextlib
import inspect
import json
import re
import shlex
from collections.abc import Callable, Collection, Mapping
from typing import Any

from abob_core.errors import AbobError
from abob_core.plugin.descriptors import ApplierPlugin
from abob_core.plugin.options import instantiate
from abob_core.plugin.registry import Registry
from abob_core.runlog.reader import RunLog
from abob_core.space.values import Config
from abob_core.space.variables import knob_variables

_FIELD = re.compile(r"(.+)\[(\d+)\]")


def whole_settings(config: Mapping[str, Any], log: RunLog) -> Config:
    """Join a knob called `key[1]` with the other fields of `key`, as the run first read them."""
    known = {**log.fact("settings"), **config}
    whole = {}
    for name, value in config.items():
        key = match[1] if (match := _FIELD.fullmatch(name)) else None
        fields: list[str] = []
        while key is not None and (field := f"{key}[{len(fields)}]") in known:
            fields.append(str(known[field]))
        if key is not None and match and int(match[2]) < len(fields):
            whole[key] = " ".join(fields)
        else:
            whole[name] = value
    return whole


def as_env(config: Mapping[str, Any]) -> str:
    """Write shell assignments."""
    try:
        variables = knob_variables(config)
    except AbobError as error:
        raise AbobError(f"{error}, or use json") from None
    return "\n".join(f"{name}={shlex.quote(value)}" for name, value in variables.items())


def as_sysctl(config: Mapping[str, Any]) -> str:
    """Write the lines of a sysctl.d file."""
    lines = [f"{name} = {int(v) if isinstance(v, bool) else v}" for name, v in config.items()]
    if broken := [line for line in lines if not line.replace("\t", " ").isprintable()]:
        raise AbobError(f"{broken[0]!r} does not fit on a line of a sysctl file; use json")
    return "\n".join(lines)


FORMATS: Mapping[str, Callable[[Mapping[str, Any]], str]] = {
    "json": json.dumps,
    "env": as_env,
    "sysctl": as_sysctl,
}


def install_command(
    config: Config, log: RunLog, registry: Registry, *, only: Collection[str] | None = None
) -> str:
    """Return a shell command that applies `config`, or else one that prints it.

    `only` names the knobs that must change. An adapter's `install` is told them if it takes `only`;
    any other sets every knob. With no adapter's command, they are exported as shell variables.
    """
    name, whole = log.job["adapter"], whole_settings(config, log)
    keys = whole_settings({knob: config[knob] for knob in only or ()}, log).keys()
    # The run may be read where its adapter is not installed.
    with contextlib.suppress(AbobError):
        if name is not None and (plugin := registry.get(ApplierPlugin, name)).install:
            options = instantiate(plugin.options, name, log.job["options"].get(name, {}))
            partial = keys and "only" in inspect.signature(plugin.install).parameters
            return plugin.install(whole, options, **({"only": keys} if partial else {}))
    with contextlib.suppress(AbobError):
        variables = knob_variables({key: value for key, value in whole.items() if key in keys})
        words = [f"{variable}={shlex.quote(value)}" for variable, value in variables.items()]
        if words and all(map(str.isprintable, words)):
            return " ".join(["export", *words])
    return shlex.join(["abob", "best", str(log.folder), "--format", "env"])
