"""Prints the public interface of the abob that it imports, one promise to a line.

For a release, run it on that commit, and keep the output in tests/fixtures/interface-COMMIT.txt.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import re
import tempfile
from pathlib import Path

import click

import abob_core
from abob_core import driving, testing
from abob_core.cli.main import abob, main


def arguments(name, function):
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    yield f"{name} requires ({', '.join(p.name for p in named if p.default is p.empty)})"
    for place, parameter in enumerate(named):
        at = "" if parameter.kind is parameter.KEYWORD_ONLY else f" at {place}"
        yield f"{name} takes {parameter.name}{at}"


def members(name, cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("abob_core")]
    public = {key for base in ours for key in vars(base) if not key.startswith("_")}
    if getattr(cls, "_is_protocol", False):
        yield f"{name} is a protocol of just {', '.join(sorted(public))}"
    elif any("__init__" in vars(base) for base in ours):
        yield from arguments(name, cls.__init__)
    for key in public:
        member = getattr(cls, key)
        if (inspect.isfunction(member) or inspect.ismethod(member)) and key[:5] != "test_":
            yield from arguments(f"{name}.{key}", member)
    for base in ours:
        public |= {key for key in inspect.get_annotations(base) if not key.startswith("_")}
        public |= set(re.findall(r"self\.([a-z]\w*)(?::.*)? = ", inspect.getsource(base)))
    yield from (f"{name} has {key}" for key in public)


def python_names():
    for module in (abob_core, driving, testing):
        for key in module.__all__:
            name, value = f"{module.__name__}.{key}", getattr(module, key)
            yield name
            if inspect.isclass(value) and value.__module__.startswith("abob_core"):
                yield from members(name, value)
            elif inspect.isfunction(value):
                yield from arguments(name, value)


def hooks():
    for kind in ("bandits", "partitioners", "reward_sources", "appliers", "commands"):
        plugin = type("Plugin", (), {f"abob_{kind}": abob_core.hookimpl(lambda self: ())})()
        if not abob_core.load_registry([plugin]).failures:
            yield f"hook abob_{kind}"


def options():
    registry = abob_core.load_registry()
    yield from (f"job key {key}" for key in driving.Job().settings())
    for offer in registry.offers:
        yield f"{offer.kind} {offer.name}"
        if offer.kind != "command":
            for option in registry.options(offer.name).values():
                yield f"option {offer.name}.{option.name} as --{option.flag}"


def flags():
    with click.Context(abob) as context:
        for name in abob.list_commands(context):
            for flag in abob.get_command(context, name).get_params(context):
                if isinstance(flag, click.Option):
                    yield from (f"abob {name} {word}" for word in flag.opts + flag.secondary_opts)
                if isinstance(flag.type, click.Choice):
                    yield from (f"abob {name} {flag.opts[0]} {c}" for c in flag.type.choices)


def keys(value, path):
    if isinstance(value, list):
        for item in value:
            yield from keys(item, f"{path}[]")
    elif isinstance(value, dict):
        for key, item in value.items():
            yield f"{path}.{key}"
            # Under `options` are the plugins' own names, which are listed elsewhere.
            yield from keys(item, f"{path}.{key}") if key != "options" else ()


def json_keys(folder):
    quick = ["--algo", "tsallis", "--partitioner", "grid", "--seed", "0"]
    live = ["--adapter", "command", "--knob", "n=1..4", "--directory", folder, *quick]
    live += ["--get-cmd", "cat n", "--set-cmd", "echo $n > n", "--reward-cmd", "cat n"]
    (folder / "n").write_text("1\n")
    commands = {
        "tune": ["tune", *live, "--steps", 30, "--confirm", 2, "--baseline-share", 0.4],
        "tune --dry-run": ["tune", *live, "--dry-run"],
        "tune, simulated": ["tune", "--adapter", "synthetic", *quick, "--steps", 9],
        "ask": ["ask", folder / "asked", "--knob", "n=1..4", *quick],
        "compare": ["compare", "--adapter", "synthetic", "--steps", 20, "--seeds", 2, "--jobs", 1],
        "lipschitz": ["lipschitz", "--adapter", "synthetic"],
        "plugins": ["plugins"],
    }
    for name, command in commands.items():
        with contextlib.redirect_stdout(io.StringIO()) as output:
            assert main([*map(str, command), "--json"]) == 0, name
        yield from keys(json.loads(output.getvalue()), f"JSON of {name}: ")
    for record in (abob_core.Result, abob_core.Gain, abob_core.Regret, driving.Survey):
        yield from (f"JSON of a {record.__name__}: .{f.name}" for f in dataclasses.fields(record))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        lines = {*python_names(), *hooks(), *options(), *flags(), *json_keys(Path(scratch))}
    print(*sorted(lines), sep="\n")
