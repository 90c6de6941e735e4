"""The body of a host's actor, which passes requests on to the host's agent.

The rounds cannot run in the actor itself. When Ray ends a worker it also kills the worker's
children, so the watchdog would die with the tuner that it is there to outlive.
"""

import contextlib
import multiprocessing
import subprocess
import sys
import threading

from abob_ray.inheritance import agent_environment, node_oom_score
from abob_ray.messages import Beat, Ending, Join, Lost, Reply, Request

# The fork leaves the agent without a parent, in a session of its own.
_LAUNCH = "import os; os.fork() and os._exit(0); from abob_ray.agent import main; main()"


class Relay:
    """Starts an agent. Its methods may be called from several threads at once."""

    def __init__(self, join: Join) -> None:
        self._line, theirs = multiprocessing.Pipe()
        self._sending, self._receiving = threading.Lock(), threading.Lock()
        self._last = Reply(Lost("its agent was killed"))
        with theirs:
            # -P: the current folder, which may be anyone's, must not supply modules.
            subprocess.run(
                [sys.executable, "-P", "-c", _LAUNCH, str(theirs.fileno()), node_oom_score()],
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                start_new_session=True,
                env=agent_environment(),
                check=True,
            )
        self._line.send(join)

    def exchange(self, request: Request) -> Reply:
        """Pass a request on, and wait for the agent's next reply. Its last word is repeated."""
        if not isinstance(request, Join):
            with self._sending, contextlib.suppress(OSError):
                self._line.send(request)
        if isinstance(request, Beat):
            return Reply(request)
        with self._receiving:
            try:
                reply: Reply = self._line.recv()
            except (EOFError, OSError):
                return self._last
            if isinstance(reply.answer, Ending):
                self._last = reply
            return reply
