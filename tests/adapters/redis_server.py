"""A Redis of the tests' own, on a Unix socket alone. A restart resets its settings."""

import contextlib
import subprocess
import tempfile

from harness import eventually, require_programs

KNOB = "hash-max-listpack-entries"
DEFAULT, ORIGINAL = 16, 32
"""What the server starts with, and what it has been given since."""


class Redis:
    def __init__(self, folder):
        self._folder, self._process = folder, None
        self._client = ["redis-cli", "-s", f"{folder}/socket"]
        client = " ".join(self._client)
        self.flags = [
            *("--adapter", "command", "--get-cmd", f"{client} config get {KNOB} | tail -n 1"),
            *("--set-cmd", f'{client} -e config set {KNOB} "$1"'),
        ]
        self.instance_flags = ["--instance-cmd", f"{client} info server | grep run_id"]

    def start(self):
        command = ["redis-server", "--port", "0", "--unixsocket", "socket", "--save", ""]
        command += [f"--{KNOB}", str(DEFAULT)]
        self._process = subprocess.Popen(command, cwd=self._folder, stdout=subprocess.DEVNULL)
        eventually(lambda: self.send("ping") == ["PONG"])

    def stop(self):
        self._process.kill()
        self._process.wait()

    def send(self, *commands):
        """Return the lines of the replies."""
        text = "".join(f"{command}\n" for command in commands)
        done = subprocess.run(self._client, input=text, capture_output=True, text=True)
        return done.stdout.splitlines()

    @property
    def value(self):
        return int(self.send(f"config get {KNOB}")[1])

    @value.setter
    def value(self, value):
        assert self.send(f"config set {KNOB} {value}") == ["OK"]


@contextlib.contextmanager
def new_redis():
    require_programs("redis-server", "redis-cli")
    # Not under tmp_path, as a socket's path is short.
    with tempfile.TemporaryDirectory(prefix="abob-redis-") as folder:
        redis = Redis(folder)
        try:
            redis.start()
            redis.value = ORIGINAL
            yield redis
        finally:
            redis.stop()
