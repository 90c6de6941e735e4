"""Reward sources that watch a system under its own load: this host's counters, and Prometheus."""

from collections.abc import Iterator

from abob_core import RewardSourcePlugin, hookimpl
from abob_metrics.host import Host, HostOptions
from abob_metrics.prometheus import Prometheus, PrometheusOptions


@hookimpl
def abob_reward_sources() -> Iterator[RewardSourcePlugin]:
    """Offer `psutil` and `prometheus`."""
    summary = "this host's disk, network, CPU and memory rates"
    yield RewardSourcePlugin("psutil", summary, Host, options=HostOptions)
    summary = "instant queries to a Prometheus server"
    yield RewardSourcePlugin(
        "prometheus", summary, Prometheus, options=PrometheusOptions, window=60.0
    )
