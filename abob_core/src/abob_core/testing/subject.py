"""What all the suites share: which plugin is under test, and how a check fails."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import pytest

from abob_core.job.job import Job
from abob_core.plugin.registry import Registry, load_registry


@dataclass(frozen=True)
class Subject:
    """A plugin, with the job that it is built for."""

    name: str
    job: Job
    registry: Registry

    def seeded(self, seed: int) -> Job:
        """Return the job with this seed."""
        return replace(self.job, seed=seed)


class Suite:
    """The fixtures of every suite."""

    name: str
    """The name under which the plugin registers."""

    @pytest.fixture
    def options(self) -> Mapping[str, Any]:
        """Return the plugin's own options."""
        return {}

    @pytest.fixture
    def settings(self) -> Mapping[str, Any]:
        """Return other keys of the job, such as `knobs` or `metric`."""
        return {}

    @pytest.fixture
    def plugins(self) -> Registry:
        """Return the registry. For a plugin that is not installed, `load_registry([module])`."""
        return load_registry()

    @pytest.fixture
    def subject(
        self, options: Mapping[str, Any], settings: Mapping[str, Any], plugins: Registry
    ) -> Subject:
        """Return the plugin under test."""
        job = Job.parse({**settings, "options": {self.name: options}}, plugins)
        return Subject(self.name, job, plugins)


def expect(condition: object, advice: str) -> None:
    """Fail, saying what to mend, unless `condition` holds."""
    __tracebackhide__ = True
    if not condition:
        raise AssertionError(advice)
