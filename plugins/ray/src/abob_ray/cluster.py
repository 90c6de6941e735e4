"""Ray: connecting to a cluster or starting one, and an actor on each host. Imported on demand."""

import contextlib
import logging
import os
import queue
import secrets
import signal
import socket
import tempfile
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future
from importlib.util import find_spec
from typing import Any
from unittest import mock

from abob_core import AbobError
from abob_ray.messages import Failed, Join, Lost, Reply, Request
from abob_ray.relay import Relay

_CONNECT_SECONDS = 10
_LOCAL = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_AUTH_MODE": "token",
    # It holds on Linux too. Without it, Ray swaps 127.0.0.1 for an address that others can reach.
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "RAY_enable_metrics_collection": "0",
    "RAY_worker_niceness": "0",
}


def require_ray() -> None:
    """Say what to install, unless Ray is there."""
    if find_spec("ray") is None:
        raise AbobError('this needs Ray; in your clone of abob, run: pip install ".[ray]"')


@contextlib.contextmanager
def connected(address: str) -> Iterator[None]:
    """Be a driver of the cluster at `address`, which is HOST:PORT or `auto`."""
    require_ray()
    if address == "auto":
        address = os.environ.get("RAY_ADDRESS") or address
    if address != "auto":
        _check_address(address)
    with _initialised(f"cannot join the Ray cluster at {address}", address=address):
        yield


@contextlib.contextmanager
def started() -> Iterator[None]:
    """Run a cluster of one node: on loopback, with a token of its own, and reporting nothing."""
    require_ray()
    with (
        mock.patch.dict(os.environ, _LOCAL, RAY_AUTH_TOKEN=secrets.token_hex(32)),
        # Not under TMPDIR, as the paths of Ray's sockets must be short.
        tempfile.TemporaryDirectory(prefix="abob-", dir="/tmp", ignore_cleanup_errors=True) as temp,
        # Even with the dashboard and usage reporting off, its process asks for cloud metadata.
        mock.patch("ray._private.node.Node.start_api_server"),
        _initialised(
            "cannot start Ray",
            address="local",
            include_dashboard=False,
            num_cpus=0,
            object_store_memory=80 * 2**20,
            _node_ip_address="127.0.0.1",
            _temp_dir=temp,
        ),
    ):
        yield


@contextlib.contextmanager
def joblib_backend(address: str, most: int | None) -> Iterator[int]:
    """Send `joblib.Parallel`'s work to a cluster. Yield how many workers it has room for."""
    with connected(address):
        import joblib
        import ray
        from ray.util.joblib import register_ray

        free = int(ray.available_resources().get("CPU", 0))
        if not free:
            raise AbobError(f"the Ray cluster at {address} has no free CPU; see `ray status`")
        register_ray()  # type: ignore[no-untyped-call]
        # Asking for a CPU keeps the work off the nodes that offer none, such as live hosts.
        with joblib.parallel_config("ray", ray_remote_args={"num_cpus": 1}):
            yield min(free, most or free)


def _check_address(address: str) -> None:
    host, _, port = address.rpartition(":")
    # Not repeated in the error, since a URL may hold a password.
    if not (host and port.isdecimal() and int(port) < 2**16) or set("/@?") & set(host):
        raise AbobError("--address takes the HOST:PORT of Ray's head node, or auto")
    # Ray would go on trying for minutes.
    try:
        socket.create_connection((host.strip("[]"), int(port)), _CONNECT_SECONDS).close()
    except (OSError, UnicodeError) as error:
        raise AbobError(f"no Ray cluster answers at {address}: {error}") from error


@contextlib.contextmanager
def _initialised(failure: str, **settings: Any) -> Iterator[None]:
    import ray

    handler = signal.getsignal(signal.SIGTERM)
    # Ray prints its news of dead nodes to standard output, which is for results alone.
    with (
        open(os.devnull, "w") as void,
        contextlib.redirect_stdout(void),
        contextlib.ExitStack() as stack,
    ):
        stack.callback(ray.shutdown)
        try:
            ray.init(logging_level=logging.ERROR, log_to_driver=False, **settings)
        except Exception as error:
            raise AbobError(f"{failure}: {error}") from error
        finally:
            # Ray's own handler would end the process on the spot.
            signal.signal(signal.SIGTERM, handler)
        yield


class RayCluster:
    """The nodes that have all of `labels` as hosts, or else `workers` hosts on the one node."""

    def __init__(self, labels: Mapping[str, str], workers: int | None = None) -> None:
        import ray

        self._ray: Any = ray
        self._labels = labels
        self._workers = workers
        # An actor takes no CPU from Ray's count, so that a busy node can still be tuned. Its
        # threads are for a trial, a request to leave and a beat.
        self._relay = self._ray.remote(num_cpus=0, max_concurrency=4)(Relay)
        self._nodes: dict[str, str] = {}
        self._attempts: Counter[str] = Counter()
        self._actors: dict[str, Any] = {}
        self._replies: queue.SimpleQueue[tuple[str, Any, Future[Reply]]] = queue.SimpleQueue()

    def hosts(self) -> Sequence[str]:
        """Name the nodes, which keep their names when Ray is restarted. The driver's comes last."""
        own = self._ray.get_runtime_context().get_node_id()
        if self._workers is not None:
            self._nodes = {f"local-{number + 1}": own for number in range(self._workers)}
            return list(self._nodes)
        nodes = [n for n in self._ray.nodes() if n["Alive"]]
        nodes = [n for n in nodes if self._labels.items() <= n["Labels"].items()]
        # A node that was restarted is listed twice until Ray finds the first dead.
        nodes.sort(key=lambda node: -self._attempts[node["NodeID"]])
        self._nodes = {node["NodeName"]: node["NodeID"] for node in nodes}
        return sorted(self._nodes, key=lambda name: (self._nodes[name] == own, name))

    def send(self, host: str, request: Request) -> None:
        """Call the host's actor, which `Join` starts."""
        from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

        if isinstance(request, Join):
            self._attempts[self._nodes[host]] += 1
            # Unlike a label selector, this fails when the node is dead, instead of waiting.
            place = NodeAffinitySchedulingStrategy(self._nodes[host], soft=False)
            self._actors[host] = self._relay.options(scheduling_strategy=place).remote(request)
        actor = self._actors[host]
        future = actor.exchange.remote(request).future()
        future.add_done_callback(lambda done: self._replies.put((host, actor, done)))

    def receive(self, timeout: float) -> tuple[str, Reply] | None:
        """Return the next reply, into which Ray's reports of failure are turned too."""
        try:
            host, actor, done = self._replies.get(timeout=timeout)
        except queue.Empty:
            return None
        if self._actors.get(host) is not actor:
            return None
        if (error := done.exception()) is None:
            return host, done.result()
        if isinstance(error, self._ray.exceptions.RayTaskError) or getattr(
            error, "actor_init_failed", False
        ):
            cause = str(error).strip().splitlines()[-1]
            return host, Reply(Failed(f"{cause}; each chosen node needs this version of abob"))
        return host, Reply(Lost(f"Ray reports {type(error).__name__}"))

    def drop(self, host: str) -> None:
        """End the host's actor. Its agent then restores the host, if it has not yet."""
        self._ray.kill(self._actors.pop(host))
