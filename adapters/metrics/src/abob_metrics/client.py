"""Prometheus's HTTP API. The credentials go to the one server that was named, and nowhere else."""

import base64
import contextlib
import http.client
import json
import logging
import os
import urllib.error
import urllib.request
from typing import Any
from urllib.parse import SplitResult, unquote, urlencode, urlsplit

from abob_core import AbobError, NoMeasurement

_TIMEOUT = 30.0
_REPLY_LIMIT = 16 * 2**20
_LOOPBACK = ("localhost", "127.0.0.1", "::1")
_ADVICE = "PromQL info:"
"""Starts a note on a whole result, which some versions send among the warnings."""


class Partial(NoMeasurement):
    """The server answered, but says that data may have been left out."""


class _SameServer(urllib.request.HTTPRedirectHandler):
    """urllib would send the Authorization header wherever a redirect points."""

    def redirect_request(
        self, req: urllib.request.Request, fp: Any, code: int, msg: str, headers: Any, newurl: str
    ) -> urllib.request.Request | None:
        there = urlsplit(newurl)
        if there[:2] != urlsplit(req.full_url)[:2]:
            fp.close()
            raise urllib.error.URLError(
                f"it redirects to {there.scheme}://{_host(there)}; if you trust that server, "
                "name it in --url"
            )
        return super().redirect_request(req, fp, code, msg, headers, newurl)


class Client:
    """Asks instant queries. No error quotes a secret.

    Whatever fails is a `NoMeasurement`, but for a refusal of access, which waiting will not mend.
    """

    def __init__(self, address: str) -> None:
        url = urlsplit(address)
        self._base = url._replace(netloc=_host(url)).geturl()
        self._headers, self._secrets = _credentials(url)
        proxies = urllib.request.ProxyHandler({} if url.hostname in _LOOPBACK else None)
        self._opener = urllib.request.build_opener(proxies, _SameServer)
        self._warned: set[tuple[str, str]] = set()

    def query(self, name: str, promql: str) -> Any:
        """Return the `data` of the reply, if it is whole."""
        status, body = self._get(f"{self._base}/api/v1/query?{urlencode({'query': promql})}")
        if status in (401, 403):
            raise AbobError(
                f"Prometheus at {self._base} refused access (HTTP {status}); check "
                "PROMETHEUS_TOKEN, or the user and password"
            )
        if len(body) > _REPLY_LIMIT:
            raise self._failure(f"sent over {_REPLY_LIMIT >> 20} MiB for the query {name!r}")
        with contextlib.suppress(ValueError, LookupError, TypeError, RecursionError):
            reply = json.loads(body)
            if reply["status"] == "success":
                self._require_whole(name, reply)
                return reply["data"]
            raise self._failure(f"rejected the query {name!r}: {reply['error']}")
        raise self._failure(f"gave no reply of its query API (HTTP {status}); check --url")

    def warn(self, name: str, what: str, once: str | None = None) -> None:
        """Warn about a query, once for each text, or else for each `once`."""
        if (key := (name, once or what)) not in self._warned:
            self._warned.add(key)
            logging.getLogger("abob").warning("the query %r %s", name, self._shown(what))

    def _require_whole(self, name: str, reply: dict[str, Any]) -> None:
        warnings = [str(note) for note in reply.get("warnings") or ()]
        faults = [note for note in warnings if not note.startswith(_ADVICE)]
        # This is how a cluster of VictoriaMetrics says it.
        if reply.get("isPartial"):
            faults.append("isPartial")
        if faults:
            what = self._shown("; ".join(faults))
            raise Partial(f"Prometheus warns that its reply to {name!r} may be partial: {what}")
        if advice := [*warnings, *map(str, reply.get("infos") or ())]:
            self.warn(name, f"has a note from the server: {'; '.join(advice)}", once="advice")

    def _get(self, url: str) -> tuple[int, bytes]:
        request = urllib.request.Request(url, headers=self._headers)
        try:
            try:
                response = self._opener.open(request, timeout=_TIMEOUT)
            except urllib.error.HTTPError as error:
                response = error
            with response:
                return response.status, response.read(_REPLY_LIMIT + 1)
        except (OSError, ValueError, http.client.HTTPException) as error:
            reason = error.reason if isinstance(error, urllib.error.URLError) else error
            raise self._failure(f"cannot be queried: {reason}") from None

    def _failure(self, what: str) -> NoMeasurement:
        return NoMeasurement(f"Prometheus at {self._base} {self._shown(what)}")

    def _shown(self, what: str) -> str:
        # A server or a proxy may echo what it was sent.
        for secret in self._secrets:
            what = what.replace(secret, "<secret>")
        return " ".join(what.split())[:400]


def _host(url: SplitResult) -> str:
    return url.netloc.rpartition("@")[2]


def _credentials(url: SplitResult) -> tuple[dict[str, str], list[str]]:
    """Return the headers to send, and the texts never to show."""
    if url.username is not None:
        password = unquote(url.password or "") or os.environ.get("PROMETHEUS_PASSWORD")
        if not password:
            raise AbobError("the Prometheus URL names a user, so set PROMETHEUS_PASSWORD")
        pair = base64.b64encode(os.fsencode(f"{unquote(url.username)}:{password}")).decode()
        return {"Authorization": f"Basic {pair}"}, [pair, password]
    if not (token := os.environ.get("PROMETHEUS_TOKEN", "").strip()):
        return {}, []
    if not (token.isascii() and token.isprintable()):
        raise AbobError("PROMETHEUS_TOKEN must be one line of ASCII text")
    return {"Authorization": f"Bearer {token}"}, [token]
