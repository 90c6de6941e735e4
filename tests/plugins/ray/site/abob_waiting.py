"""An adapter whose measurement is a wait, and whose knobs are each process's own."""

import math
import random
import signal
import time

from abob_core import ApplierPlugin, Int, RewardSourcePlugin, hookimpl


class Waiting:
    def __init__(self, _context):
        self.config = {"x": 3, "y": 10}

    def knobs(self):
        return [Int("x", 0, 15), Int("y", 0, 15)]

    def read(self):
        return dict(self.config)

    def apply(self, config):
        self.config = dict(config)

    def measure(self, window):
        time.sleep(window)
        distance = math.dist(self.config.values(), (11, 4))
        return {"speed": (20 - distance) * random.lognormvariate(0, 0.05)}


class Deaf:
    """As a call into C that never returns."""

    def __init__(self, _context):
        pass

    def measure(self, window):
        signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
        time.sleep(window)
        return {"speed": 1}


@hookimpl
def abob_appliers():
    yield ApplierPlugin("waiting", "two numbers", Waiting, in_process=True)


@hookimpl
def abob_reward_sources():
    yield RewardSourcePlugin("waiting", "a wait and a formula", Waiting, window=0.002)
    yield RewardSourcePlugin("deaf", "a wait that no signal ends", Deaf)
