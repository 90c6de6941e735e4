"""Undoes what Ray does to its workers, which an agent and its commands would inherit."""

import contextlib
import os
from pathlib import Path

import psutil

# The first is a secret, which the user's commands could print into the run log.
_WORKERS_OWN = ("RAY_AUTH_TOKEN", "RAY_JOB_ID", "RAY_RAYLET_PID", "SPT_NOENV")
_RAYLET = "RAY_RAYLET_PID"


def agent_environment() -> dict[str, str]:
    """Return this worker's environment without Ray's additions."""
    # Ray sets OMP_NUM_THREADS, PYTHONBREAKPOINT and the visible accelerators once a worker has
    # started, so the environment that it started with has the user's own values, or none.
    variables = psutil.Process().environ() if _RAYLET in os.environ else os.environ
    return {name: text for name, text in variables.items() if name not in _WORKERS_OWN}


def node_oom_score() -> str:
    """Return the OOM score adjustment that Ray was started with on this node."""
    try:
        return Path("/proc", os.environ.get(_RAYLET, "self"), "oom_score_adj").read_text().strip()
    except OSError:
        return "0"


def regain_priority(oom_score: str) -> None:
    """Give this process an ordinary claim on memory and on the CPU, as far as it may have one."""
    # As the first to be killed for memory, an agent and its watchdog would go together.
    with contextlib.suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text(oom_score)
    # On a busy host, a low priority would hold up a restore and skew a benchmark.
    with contextlib.suppress(PermissionError):
        os.nice(-max(0, os.nice(0)))
