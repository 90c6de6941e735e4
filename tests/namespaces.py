"""Network namespaces of a test's own, so that no test writes a sysctl of the host."""

import contextlib
import os
import shutil
import subprocess
from dataclasses import dataclass

from harness import require, require_root


@dataclass(frozen=True)
class Namespace:
    pid: int

    @property
    def prefix(self):
        """Runs a command inside, as the same process: `prefix=` for the harness."""
        return (shutil.which("nsenter"), f"--net=/proc/{self.pid}/ns/net", "--")

    def run(self, *command, **popen):
        """Run a command inside, and return what it printed."""
        arguments = [*self.prefix, *map(str, command)]
        done = subprocess.run(arguments, capture_output=True, text=True, timeout=600, **popen)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def read(self, key):
        """Return a sysctl's value, with one space between its fields."""
        return " ".join(self.run("sysctl", "-n", key).split())

    def write(self, key, value):
        assert key.startswith(("net.", "net/")), f"{key} would be written to the host"
        self.run("sysctl", "-w", f"{key}={value}")


@contextlib.contextmanager
def network_namespace():
    """Make a namespace with its loopback up. It has no name, so a killed test leaves nothing."""
    require_root("unshare", "nsenter", "ip", "sysctl")
    command = ["unshare", "--net", "sh", "-c", "echo ready; read -r _"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        try:
            require(holder.stdout.readline(), "cannot make a network namespace here")
            assert os.readlink(f"/proc/{holder.pid}/ns/net") != os.readlink("/proc/self/ns/net")
            namespace = Namespace(holder.pid)
            namespace.run("ip", "link", "set", "lo", "up")
            yield namespace
        finally:
            holder.kill()
