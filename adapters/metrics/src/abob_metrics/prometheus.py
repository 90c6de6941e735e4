"""Metrics from PromQL, asked at the end of each window."""

import math
import re
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from abob_core import AbobError, Metric, NoMeasurement, SystemContext, option
from abob_metrics.address import check_url, without_password

_NAMED = re.compile(r"\s*([A-Za-z_][\w.]*)\s*=(?![=~])(.*)", re.DOTALL)


@dataclass(frozen=True)
class PrometheusOptions:
    """The `[prometheus]` table."""

    url: str = option(
        parse=check_url,
        redact=without_password,
        metavar="URL",
        help="The server, such as http://localhost:9090. A token is read from PROMETHEUS_TOKEN.",
    )
    query: tuple[str, ...] = option(
        metavar="[NAME=]PROMQL", help="A metric: an instant query that gives one number."
    )


class Prometheus:
    """A reply that is NaN, empty, partial or stale is a missing measurement, never zero."""

    def __init__(self, context: SystemContext) -> None:
        from abob_metrics.client import Client
        from abob_metrics.freshness import Freshness

        options: PrometheusOptions = context.options
        self._client = Client(options.url)
        self._freshness = Freshness(self._client)
        self._queries: dict[str, str] = {}
        for spec in options.query:
            named = _NAMED.fullmatch(spec)
            name, query = named.groups() if named else (context.metric or "value", spec)
            if name in self._queries:
                raise AbobError(f"two queries are called {name!r}; write each as NAME=PROMQL")
            self._queries[name] = query
        if not self._queries:
            raise AbobError("prometheus needs a --query")

    def metrics(self) -> Sequence[Metric]:
        """Return one metric for each query."""
        return [Metric(name) for name in self._queries]

    def prepare(self) -> None:
        """Try each query, so that a wrong address, token or query stops the run at its start."""
        for name in self._queries:
            self._value(name)

    def measure(self, window: float) -> Mapping[str, float]:
        """Wait for the window, then ask. One query's fault leaves the others' guards in force."""
        from abob_metrics.client import Partial

        time.sleep(window)
        values, faults = {}, {}
        for name in self._queries:
            try:
                values[name] = self._value(name)
            except Partial as error:
                values[name], faults[name] = math.nan, str(error)
        # Only now, as a wait for one series must not move the other queries past the window.
        for name, query in self._queries.items():
            if math.isfinite(values[name]) and (
                why := self._freshness.stopped(name, query, window)
            ):
                values[name], faults[name] = math.nan, why
        if faults and not any(map(math.isfinite, values.values())):
            raise NoMeasurement(next(iter(faults.values())))
        for name, why in faults.items():
            self._client.warn(name, f"counts as missing: {why}", once="missing")
        if not any(map(math.isfinite, values.values())):
            raise NoMeasurement(
                f"Prometheus has no number for {', '.join(values)}: the reply was empty, NaN or "
                "infinite. Is there traffic, and does the query's range hold two scrapes?"
            )
        return values

    def _value(self, name: str) -> float:
        data: Any = self._client.query(name, self._queries[name])
        try:
            kind, result = data["resultType"], data["result"]
            if kind == "scalar":
                return float(result[1])
            if kind != "vector":
                raise AbobError(
                    f"the query {name!r} gives a {kind}, not a number; wrap a range in a function "
                    "such as rate()"
                )
            if len(result) > 1:
                raise NoMeasurement(
                    f"the query {name!r} gives {len(result)} series; reduce them to one, such as "
                    "with sum() or max()"
                )
            return float(result[0]["value"][1]) if result else math.nan
        except (LookupError, TypeError, ValueError):
            raise NoMeasurement(
                f"the reply to the query {name!r} holds no plain number; a histogram needs a "
                "function such as histogram_quantile()"
            ) from None
