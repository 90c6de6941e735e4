"""Linux sysctls: any key under /proc/sys, or one field of a vector."""

from collections.abc import Iterator

from abob_core import ApplierPlugin, hookimpl
from abob_sysctl.applier import Sysctl, SysctlOptions, install


@hookimpl
def abob_appliers() -> Iterator[ApplierPlugin]:
    """Offer the kernel's parameters."""
    summary = "Linux kernel parameters, named as for sysctl(8)"
    yield ApplierPlugin("sysctl", summary, Sysctl, options=SysctlOptions, install=install)
