"""PostgreSQL: the settings that take effect on reload, and commits a second."""

from collections.abc import Iterator

from abob_core import (
    Applier,
    ApplierPlugin,
    RewardSource,
    RewardSourcePlugin,
    SystemContext,
    hookimpl,
)
from abob_postgres.options import ConnectionOptions, SettingsOptions, install, require_psycopg


def _settings(context: SystemContext) -> Applier:
    require_psycopg()
    from abob_postgres.applier import Settings

    return Settings(context)


def _commits(context: SystemContext) -> RewardSource:
    require_psycopg()
    from abob_postgres.commits import Commits

    return Commits(context)


@hookimpl
def abob_appliers() -> Iterator[ApplierPlugin]:
    """Offer the server's settings."""
    summary = "PostgreSQL settings that take effect on reload, by ALTER SYSTEM"
    yield ApplierPlugin("postgres", summary, _settings, options=SettingsOptions, install=install)


@hookimpl
def abob_reward_sources() -> Iterator[RewardSourcePlugin]:
    """Offer the server's commit rate."""
    summary = "a PostgreSQL server's commits a second"
    yield RewardSourcePlugin("postgres", summary, _commits, options=ConnectionOptions, window=10.0)
