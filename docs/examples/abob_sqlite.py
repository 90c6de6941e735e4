import sqlite3
import timeit
from contextlib import closing

from abob_core import ApplierPlugin, Choice, RewardSourcePlugin, hookimpl


class Pages:
    def __init__(self, context):
        self.uri = (context.directory / "app.db").as_uri() + "?mode=rw"

    def run(self, *statements):
        with closing(sqlite3.connect(self.uri, uri=True)) as db:
            return [db.execute(statement).fetchall() for statement in statements][-1]

    def knobs(self):
        return [Choice("page_size", [512, 1024, 4096, 16384, 65536])]

    def read(self):
        return {"page_size": self.run("PRAGMA page_size")[0][0]}

    def apply(self, config):
        self.run(f"PRAGMA page_size = {config['page_size']:d}", "VACUUM")

    def measure(self, window):
        seconds = timeit.timeit(lambda: self.run("SELECT max(body) FROM notes"), number=20)
        return {"scans_per_s": 20 / seconds}


@hookimpl
def abob_appliers():
    yield ApplierPlugin("sqlite", "an SQLite file's page size", Pages)


@hookimpl
def abob_reward_sources():
    yield RewardSourcePlugin("sqlite", "table scans a second", Pages)
