"""Sets a server's settings with ALTER SYSTEM and a reload."""

import contextlib
import logging
import time
from collections.abc import Mapping, Sequence
from typing import Any, Self

from abob_core import (
    AbobError,
    Choice,
    Config,
    Knob,
    Refused,
    SystemContext,
    SystemDown,
    Target,
    unknown,
)
from abob_postgres.hazards import ASYNCHRONOUS_COST, COST, TRACE
from abob_postgres.options import SettingsOptions
from abob_postgres.plans import Plans, shapes_plans
from abob_postgres.rights import require_alter_system, require_grants
from abob_postgres.server import CRASHED, Server
from abob_postgres.setting import COLUMNS, Setting

_OVERRIDES = "/postgresql.auto.conf"
_RELOAD_WAIT = 30.0
_PER_ROLE = """
    SELECT DISTINCT split_part(entry, '=', 1) FROM pg_db_role_setting, unnest(setconfig) AS entry
    WHERE split_part(entry, '=', 1) = ANY(%s)
"""
_ASYNCHRONOUS = "SELECT current_setting('synchronous_commit') = 'off'"
_NOT_LOADED = """
    SELECT DISTINCT sourcefile FROM pg_file_settings
    WHERE (pg_stat_file(sourcefile)).modification > pg_conf_load_time()
"""
_log = logging.getLogger("abob")


class Settings:
    """A setting's original is its line in postgresql.auto.conf, or None where it has none."""

    def __init__(self, context: SystemContext) -> None:
        self._options: SettingsOptions = context.options
        self._wanted = context.knobs
        self._server = Server(self._options.dsn)
        self._plans = Plans(self._server)
        self._crashes = 0
        """Those that came before the last write, or have been reported."""
        # A tuner that was killed may have reloaded, and not flushed.
        self._stale_plans = any(map(shapes_plans, self._wanted))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._server.close()

    def knobs(self) -> Sequence[Knob]:
        """Return the knobs that the user named, if each can be tuned."""
        settings = self._settings()
        for setting in settings.values():
            setting.check()
        if not self._options.risk_data_loss:
            self._require_no_risk()
        return [settings[name].knob(wanted) for name, wanted in self._wanted.items()]

    def target(self, name: str) -> Target:
        """Know the server by what it says of itself, however it was reached."""
        cluster, folder = self._server.identity()
        return Target({"cluster": cluster, "data": folder}, namespaced=False, lasting=True)

    def prepare(self) -> None:
        """Check the role's rights and the configuration files, and warn of what would mislead."""
        # A resumed run comes here without `knobs`, and the server may have changed since.
        self.knobs()
        names = list(self._wanted)
        require_alter_system(self._server)
        require_grants(self._server, names)
        self._overrides()
        for (name,) in self._server.ask(_PER_ROLE, [names]):
            _log.warning("%s is set for a role or a database, whose sessions will not follow", name)
        # Only a superuser may look at the files' dates.
        with contextlib.suppress(AbobError):
            for (file,) in self._server.ask(_NOT_LOADED):
                _log.warning("%s changed after the last reload; tuning will load that too", file)
        for name in sorted(TRACE.keys() & names):
            _log.warning("trials of %s outlast the restore: %s", name, TRACE[name])
        if any(map(shapes_plans, names)):
            self._plans.check()

    def read(self) -> Config:
        """Return the values in use, spelt as among the user's choices: `4MB` for 4096."""
        config = {}
        for name, setting in self._settings().items():
            knob = self._wanted[name]
            choices = knob.values if isinstance(knob, Choice) else knob.special if knob else ()
            same = (choice for choice in choices if setting.meaning(choice) == setting.value)
            config[name] = next(same, self._in_full(setting))
        return config

    def apply(self, config: Config) -> None:
        """Override what differs, and return once the server has reloaded."""
        settings, overrides = self._settings(), self._lines()
        self._crashes = self._server.crashes
        wanted: dict[str, str | None] = {}
        for name, setting in settings.items():
            same = setting.meaning(config[name]) == setting.value
            if not (same and _loaded(setting, overrides[name])):
                wanted[name] = str(config[name])
        if wanted:
            with self._server.turn():
                self._write(wanted, overrides)
        self._flush_plans()

    def snapshot(self) -> dict[str, Any]:
        """Return each override as it is written in the file, whether loaded or not.

        It raises `SystemDown` once if the server has crashed since the last write.
        """
        lines = self._lines()
        if self._crashes != self._server.crashes:
            self._crashes = self._server.crashes
            raise SystemDown(CRASHED)
        return lines

    def restore(self, name: str, saved: Any) -> None:
        """Put an override back, or remove one that was not there."""
        with self._server.turn():
            overrides = self._lines()
            # A tuner that was killed between writing and reloading left only the file right.
            if overrides[name] != saved or not _loaded(self._settings()[name], saved):
                self._write({name: saved}, overrides)
        self._flush_plans()
        self._crashes = self._server.crashes

    def _lines(self) -> dict[str, Any]:
        overrides = self._overrides()
        return {name: overrides.get(name.lower()) for name in self._wanted}

    def _require_no_risk(self) -> None:
        costs = COST | ASYNCHRONOUS_COST if self._server.ask(_ASYNCHRONOUS) == [(True,)] else COST
        for name in self._wanted:
            if name in costs:
                raise AbobError(
                    f"{name} {costs[name]}; if you can afford that, give --risk-data-loss"
                )

    def _in_full(self, setting: Setting) -> Any:
        """The server uses every digit of a real, but shows only six."""
        if setting.kind == "real":
            override = self._overrides().get(setting.name.lower())
            if override is not None and _loaded(setting, override):
                return setting.amount(override)
        return setting.value

    def _write(self, wanted: Mapping[str, str | None], overrides: Mapping[str, Any]) -> None:
        self._stale_plans |= any(map(shapes_plans, wanted))
        try:
            for name, text in wanted.items():
                if text != overrides[name]:
                    self._server.alter(name, text)
        except Refused:
            # The server gives the same code for this as for a value that it does not support.
            require_alter_system(self._server)
            raise
        self._reload()

    def _flush_plans(self) -> None:
        if self._stale_plans:
            self._plans.flush()
            self._stale_plans = False

    def _reload(self) -> None:
        """Wait too, as pg_reload_conf() only sends a signal."""
        [(before, _)] = self._server.ask("SELECT pg_conf_load_time()::text, pg_reload_conf()")
        deadline = time.monotonic() + _RELOAD_WAIT
        while self._server.ask("SELECT pg_conf_load_time()::text") == [(before,)]:
            if time.monotonic() > deadline:
                raise AbobError(f"PostgreSQL did not reload in {_RELOAD_WAIT:g} s; see its log")
            time.sleep(0.005)
        if self._server.version >= 150000:
            # ALTER SYSTEM commits. Have that counted now, and not in the window to come.
            self._server.ask("SELECT pg_stat_force_next_flush() FROM pg_database LIMIT 1")

    def _settings(self) -> dict[str, Setting]:
        query = f"SELECT {COLUMNS} FROM pg_settings WHERE name = ANY(%s)"
        found = {row[0]: Setting(*row) for row in self._server.ask(query, [list(self._wanted)])}
        for name in self._wanted:
            if name not in found:
                # The view hides a setting from a role that may not see it, and this says so.
                self._server.ask("SELECT current_setting(%s, true)", [name])
                known = [row[0] for row in self._server.ask("SELECT name FROM pg_settings")]
                error = unknown("PostgreSQL setting", name, known)
                raise AbobError(str(error).partition(" Choices:")[0])
        return found

    def _overrides(self) -> dict[str, str]:
        rows = self._server.ask(
            "SELECT name, setting, sourcefile, sourceline, applied, error "
            "FROM pg_file_settings ORDER BY seqno"
        )
        # Such an error stops every reload, and may hide the overrides from this view.
        if not any(applied for *_, applied, _ in rows):
            for _, _, file, line, _, error in rows:
                if error:
                    raise AbobError(
                        f"PostgreSQL cannot reload: {error} in {file}, line {line}; mend that"
                    )
        return {
            name.lower(): text
            for name, text, file, *_ in rows
            if name and (file or "").endswith(_OVERRIDES)
        }


def _loaded(setting: Setting, override: str | None) -> bool:
    """Say whether the server runs with what the file of overrides says."""
    if not setting.file.endswith(_OVERRIDES):
        return override is None
    return override is not None and bool(setting.meaning(override) == setting.value)
