"""Tells a live series from one whose exporter has stopped.

Prometheus ends a series at the first failed scrape, unless its samples bring their own timestamps,
as federated, pushed and cAdvisor's ones do. It then answers with the last for five minutes. A
range, too, gives a number for as long as it reaches back to some samples.
"""

import itertools
import json
import math
import statistics
import time
from collections.abc import Mapping, Sequence
from typing import Any

from abob_core import NoMeasurement
from abob_metrics.client import Client
from abob_metrics.selectors import Selector, current_selectors

_HISTORY = 300
"""How many seconds of samples show a series' usual gap."""
_LATE = 1.25
"""A sample is overdue after this many usual gaps. It is then awaited for two more."""
_GRACE = 5.0
"""The least wait for an overdue sample, in seconds. Remote write holds a batch as long."""
_POLL = 0.25


class Freshness:
    """Ages are by the server's clock. A check that cannot be made is a warning, not a failure."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._stopped: set[tuple[str, float]] = set()

    def stopped(self, name: str, promql: str, window: float) -> str | None:
        """Name a series of the query that has stopped, if one has. It waits for an overdue one."""
        ages = []
        try:
            for selector in current_selectors(promql):
                ages.append(self._age(name, "max", selector))
                # A range weighs a series by its samples, so one of many may end without harm.
                decisive = ages[-1] if selector.range else self._age(name, "min", selector)
                if not decisive <= window / 2 and (why := self._wait(name, selector, window)):
                    return why
        except (NoMeasurement, LookupError, TypeError, ValueError) as error:
            cause = error if isinstance(error, NoMeasurement) else "the reply had another form"
            self._client.warn(name, f"cannot be checked for stale samples: {cause}", once="stale")
        if min(filter(math.isfinite, ages), default=0) > window:
            self._client.warn(
                name,
                "had no sample from within a window, so its number may be an earlier "
                "configuration's; make --window longer than the scrape interval and any delay",
            )
        return None

    def _age(self, name: str, pick: str, selector: Selector) -> float:
        """Return the age of the `max` or the `min` of the series' last samples, or else NaN."""
        result = self._ask(name, f"time() - {pick}(timestamp({selector.series}))")
        return float(result[0]["value"][1]) if result else math.nan

    def _wait(self, name: str, selector: Selector, window: float) -> str | None:
        now = float(self._ask(name, "vector(time())")[0]["value"][1])
        history = self._history(name, selector)
        late = {
            series: times
            for series, times in history.items()
            if now - times[-1] > max(window / 2, _LATE * _gap(times))
        }
        if not late or (selector.range and len(late) < len(history)):
            return None
        ends = {series: times[-1] for series, times in late.items()}
        patience = max(_GRACE, 2 * max(map(_gap, late.values())))
        deadline = time.monotonic() + (0 if ends.items() <= self._stopped else patience)
        while time.monotonic() < deadline:
            time.sleep(_POLL)
            history = self._history(name, selector)
            still = {key: end for key, end in ends.items() if history.get(key, [end])[-1] == end}
            if not still or (selector.range and len(still) < len(ends)):
                return None
            ends = still
        self._stopped |= ends.items()
        series, end = min(ends.items(), key=lambda item: item[1])
        return f"the last sample of {series[:200]} is {now - end:.0f} s old; check its exporter"

    def _history(self, name: str, selector: Selector) -> dict[str, list[float]]:
        """Return the times of the recent samples of each series that the selector gives now."""
        if selector.range:
            return self._times(name, f"{selector.series}[{selector.range}]")
        if math.isnan(oldest := self._age(name, "min", selector)):
            return {}
        current = {_spelt(row["metric"]) for row in self._ask(name, selector.series)}
        times = self._times(name, f"{selector.series}[{math.ceil(oldest) + _HISTORY}s]")
        return {series: times[series] for series in current & times.keys()}

    def _times(self, name: str, promql: str) -> dict[str, list[float]]:
        return {
            _spelt(row["metric"]): [float(at) for at, _ in row.get("values") or row["histograms"]]
            for row in self._ask(name, promql)
        }

    def _ask(self, name: str, promql: str) -> Any:
        return self._client.query(name, promql)["result"]


def _gap(times: Sequence[float]) -> float:
    """The median, so that an earlier outage does not excuse the next."""
    return statistics.median_low([b - a for a, b in itertools.pairwise(times)] or [0.0])


def _spelt(labels: Mapping[str, str]) -> str:
    pairs = (f"{key}={json.dumps(labels[key])}" for key in sorted(labels) if key != "__name__")
    return f"{dict(labels).get('__name__', '')}{{{','.join(pairs)}}}"
