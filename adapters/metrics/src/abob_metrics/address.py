"""A server's URL. It may hold a password, so no error quotes it."""

import contextlib
from typing import Any
from urllib.parse import urlsplit

from abob_core import AbobError


def check_url(given: Any) -> str:
    """Return the server's base URL. `host:port` means plain HTTP."""
    text = str(given).strip()
    with contextlib.suppress(ValueError):
        url = urlsplit(text if "://" in text else f"http://{text}")
        stray = url.query or url.fragment or "@" in url.path or " " in text
        if url.scheme in ("http", "https") and url.hostname and url.port != 0 and not stray:
            path = url.path.rstrip("/").removesuffix("/api/v1/query")
            return url._replace(path=path).geturl()
    raise AbobError(
        "expected http[s]://[USER@]HOST[:PORT][/PREFIX] and no more; a token goes in "
        "PROMETHEUS_TOKEN, and a password in PROMETHEUS_PASSWORD"
    )


def without_password(text: str) -> str:
    """Return a checked URL with its user, but not the password."""
    url = urlsplit(text)
    user, at, host = url.netloc.rpartition("@")
    return url._replace(netloc=user.partition(":")[0] + at + host).geturl()
