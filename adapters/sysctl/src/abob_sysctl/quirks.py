"""The keys that are more than a value to write, and to write back."""

from collections.abc import Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import TypeVar

from abob_core import AbobError

T = TypeVar("T")

CONGESTION_CONTROL = "net.ipv4.tcp_congestion_control"

PAIRS = {
    "vm.dirty_{bytes,ratio}": ("vm.dirty_bytes", "vm.dirty_ratio"),
    "vm.dirty_background_{bytes,ratio}": ("vm.dirty_background_bytes", "vm.dirty_background_ratio"),
    "vm.overcommit_{kbytes,ratio}": ("vm.overcommit_kbytes", "vm.overcommit_ratio"),
}
"""An amount and a ratio that zero each other. Each pair is one setting in the journal."""

_UNTUNABLE = {
    "cannot always be set back without a reboot": (
        "kernel.modules_disabled",
        "kernel.kexec_load_disabled",
        "kernel.kexec_load_limit_*",
        "kernel.tainted",
        "kernel.unprivileged_bpf_disabled",
        "kernel.yama.ptrace_scope",
        "net.ipv6.conf.*.stable_secret",
        "net.netfilter.nf_hooks_lwtunnel",
    ),
    "is an action, not a setting": (
        "fs.binfmt_misc.*",
        "net.*.route.flush",
        "vm.compact_memory",
        "vm.drop_caches",
        "vm.stat_refresh",
    ),
    "deletes addresses, which writing it back does not restore": ("net.ipv6.conf.*.disable_ipv6",),
}

_IPV4_FORWARDING = (
    "net.ipv4.ip_forward",
    "net.ipv4.conf.*.forwarding",
    "net.ipv4.conf.all.accept_redirects",
)
_DEPENDANTS = {
    # On the host, whatever has been the default stays allowed to every user.
    CONGESTION_CONTROL: ("net.ipv4.tcp_allowed_congestion_control",),
    "net.ipv4.ip_forward": _IPV4_FORWARDING,
    "net.ipv4.conf.all.forwarding": _IPV4_FORWARDING,
    "net.ipv6.conf.all.forwarding": ("net.ipv6.conf.*.forwarding",),
    "vm.nr_hugepages_mempolicy": ("vm.nr_hugepages",),
}

_NAMESPACES = {
    "ipc": ("kernel.shm*", "kernel.msg*", "kernel.sem*", "fs.mqueue.*"),
    "uts": ("kernel.hostname", "kernel.domainname"),
    "user": ("user.*",),
}


def _look_up(key: str, table: Mapping[T, Sequence[str]]) -> T | None:
    return next((found for found, globs in table.items() if _matches(key, globs)), None)


def _matches(key: str, globs: Iterable[str]) -> bool:
    return any(fnmatchcase(key, glob) for glob in globs)


def check_tunable(keys: Sequence[str]) -> None:
    """Refuse keys that could not be restored, or that would undo one another."""
    for key in keys:
        if reason := _look_up(key, _UNTUNABLE):
            raise AbobError(f"{key} {reason}, so abob will not tune it")
    for amount, ratio in PAIRS.values():
        if amount in keys and ratio in keys:
            raise AbobError(f"{amount} and {ratio} zero each other; tune only one of them")


def pair_of(key: str) -> str | None:
    """Return the name of the pair that a key belongs to, if any."""
    return _look_up(key, PAIRS)


def dependants(key: str) -> Sequence[str]:
    """Return patterns for the keys that change when this one is written."""
    return _DEPENDANTS.get(key, ())


def namespace_kind(key: str) -> str | None:
    """Return the kind of namespace, other than the network's, in which a key has its own value."""
    return _look_up(key, _NAMESPACES)


def may_hold_text(key: str) -> bool:
    """Say whether a key takes text even though it may now read as a number."""
    return _matches(key, ("*mask", "*bitmap", "*_ports", "kernel.*name", "kernel.core_pattern"))
