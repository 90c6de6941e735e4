"""Real Ray nodes, each in a network namespace that has no route out."""

import contextlib
import os
import secrets
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

import psutil

from harness import eventually, require
from namespaces import network_namespace

ADDRESS = "10.77.0.1:6379"


def members(namespace):
    """Return the live processes inside, but for the one that keeps the namespace in being."""
    inside, found = os.readlink(f"/proc/{namespace.pid}/ns/net"), []
    for process in psutil.process_iter():
        with contextlib.suppress(OSError):
            if (
                process.pid != namespace.pid
                and os.readlink(f"/proc/{process.pid}/ns/net") == inside
            ):
                found.append(process)
    return found


def freeze(namespace):
    for process in members(namespace):
        with contextlib.suppress(psutil.Error):
            process.suspend()


def kill_all(namespace):
    """As a power cut would: no watchdog gets to act."""

    def sweep():
        freeze(namespace)
        for process in (found := members(namespace)):
            with contextlib.suppress(psutil.Error):
                process.kill()
        return not found

    eventually(sweep)


@contextlib.contextmanager
def sealed():
    """Make a namespace for Ray to run in. All that is left in it at the end is killed."""
    require(find_spec("ray"), "needs the extra `ray`")
    with network_namespace() as namespace:
        try:
            yield namespace
        finally:
            kill_all(namespace)


class Node:
    def __init__(self, namespace, number, folder, token):
        self.namespace, self.number, self.name = namespace, number, f"node{number}"
        self.home = folder / self.name
        self.home.mkdir()
        # With this file, Ray takes the cloud to be known and does not probe for it.
        (self.home / "ray_bootstrap_config.yaml").write_text("{}")
        self.env = os.environ | {
            "RAY_worker_niceness": "0",
            "HOME": str(self.home),
            "ABOB_STATE_DIR": str(self.home / "state"),
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": token,
            "RAY_USAGE_STATS_ENABLED": "0",
        }
        self.inside = {"prefix": namespace.prefix, "env": self.env}
        """Arguments with which the harness runs abob on this node."""

    def __str__(self):
        return self.name

    def start(self, *flags):
        """Begin to start Ray, and return the process that does."""
        command = [*self.namespace.prefix, sys.executable, "-m", "ray.scripts.scripts", "start"]
        command += [f"--node-ip-address=10.77.0.{self.number + 1}", f"--node-name={self.name}"]
        command += [f"--object-store-memory={80 * 2**20}", *flags]
        return subprocess.Popen(command, env=self.env, stdout=subprocess.DEVNULL)

    def join(self):
        return self.start(f"--address={ADDRESS}", "--num-cpus=0", "--labels=role=canary")


@contextlib.contextmanager
def ray_cluster(folder, canaries):
    """Yield a head node and the canaries, which reach one another over a bridge and no more."""
    token = secrets.token_hex(32)
    with contextlib.ExitStack() as stack:
        temp = stack.enter_context(tempfile.TemporaryDirectory(dir="/tmp"))
        nodes = [
            Node(stack.enter_context(sealed()), n, Path(folder), token) for n in range(canaries + 1)
        ]
        hub = nodes[0].namespace
        hub.run("ip", "link", "add", "wire", "address", "02:00:00:00:00:01", "type", "bridge")
        for node in nodes[1:]:
            peer = ("peer", "name", "wire", "netns", node.namespace.pid)
            hub.run("ip", "link", "add", node.name, "type", "veth", *peer)
            hub.run("ip", "link", "set", node.name, "master", "wire", "up")
        for node in nodes:
            node.namespace.run("ip", "addr", "add", f"10.77.0.{node.number + 1}/24", "dev", "wire")
            node.namespace.run("ip", "link", "set", "wire", "up")
        head = "--head", "--include-dashboard=false", "--num-cpus=2", f"--temp-dir={temp}"
        assert nodes[0].start(*head).wait() == 0
        (nodes[0].home / "logs").symlink_to(Path(temp, "session_latest", "logs"))
        # One by one, since they pick their sockets' names in the same folder.
        for node in nodes[1:]:
            assert node.join().wait() == 0
        yield nodes
