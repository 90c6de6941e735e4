"""Servers on loopback for the Prometheus source to ask: a real one, and mocks."""

import contextlib
import http.server
import json
import re
import subprocess
import threading

from abob_core import NoMeasurement, SystemContext
from abob_metrics.address import check_url
from abob_metrics.prometheus import Prometheus, PrometheusOptions
from harness import eventually, require_programs


def source(url, *queries):
    return Prometheus(SystemContext(options=PrometheusOptions(check_url(url), queries)))


@contextlib.contextmanager
def serving(respond):
    """Answer on loopback with `respond(request)`, which gives a status, a body and headers."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            status, body, headers = respond(self)
            self.send_response(status)
            for header in {"Content-Type": "text/plain; version=0.0.4", **headers}.items():
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(body.encode())

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


@contextlib.contextmanager
def scraping(expose, interval, folder):
    """Yield the URL of a real server, once it has scraped the text that `expose()` gives."""
    require_programs("prometheus")
    with serving(lambda _: (200, expose(), {})) as target, open(folder / "log", "w") as log:
        job = {"job_name": "app", "static_configs": [{"targets": [target.split("//")[1]]}]}
        config = {"global": {"scrape_interval": interval}, "scrape_configs": [job]}
        (folder / "config.yml").write_text(json.dumps(config))
        command = ["prometheus", "--config.file=config.yml", "--storage.tsdb.path=data"]
        command.append("--web.listen-address=127.0.0.1:0")
        with subprocess.Popen(command, cwd=folder, stderr=log) as server:
            try:
                listening = r"Listening on.*address=(127\.0\.0\.1:\d+)"
                port = eventually(lambda: re.search(listening, (folder / "log").read_text()))
                url = f"http://{port[1]}"

                def scraped():
                    with contextlib.suppress(NoMeasurement):
                        return source(url, "vector(1) and on() up == 1").measure(0.1)

                eventually(scraped)
                yield url
            finally:
                server.kill()
