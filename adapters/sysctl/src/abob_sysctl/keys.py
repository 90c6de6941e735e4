"""How keys, and the fields of vectors, are spelt."""

import re
from dataclasses import dataclass
from typing import Self

from abob_core import AbobError

_SWAP = str.maketrans("./", "/.")
_FIELD = re.compile(r"(.+)\[(0|[1-9][0-9]{0,8})\]")


def path_of(key: str) -> str:
    """Return where a dotted key lies under the root. A slash in it stands for a dot."""
    return key.translate(_SWAP)


def key_at(path: str) -> str:
    """Return the dotted key of a path under the root."""
    return path_of(path)


@dataclass(frozen=True)
class Name:
    """A knob's name, taken apart."""

    spelling: str
    """The key as the user wrote it."""
    key: str
    """The key as `sysctl -a` prints it."""
    field: int | None

    @classmethod
    def parse(cls, name: str) -> Self:
        """Read `key` or `key[1]`. As for sysctl(8), the first separator decides the form."""
        match = _FIELD.fullmatch(name)
        spelling, field = (match[1], int(match[2])) if match else (name, None)
        key = key_at(spelling) if "/" in spelling.partition(".")[0] else spelling
        if not name.isprintable() or {"", ".", ".."} & set(path_of(key).split("/")):
            raise AbobError(
                f"{name!r} is no sysctl key; write it as net.core.somaxconn or net/core/somaxconn"
            )
        if key.endswith("]"):
            raise AbobError(f"{name!r} names no field; count them from 0, as in tcp_rmem[1]")
        return cls(spelling, key, field)
