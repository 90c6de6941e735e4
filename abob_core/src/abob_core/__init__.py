"""abob tunes live systems with a bandit over clusters of configurations.

The names here, in `abob_core.driving` and in `abob_core.testing` are the public interface.
"""

from abob_core.descriptors import (
    API_VERSION,
    ApplierPlugin,
    BanditPlugin,
    PartitionerPlugin,
    RewardSourcePlugin,
)
from abob_core.errors import AbobError, NoMeasurement, Refused, unknown
from abob_core.hookspecs import hookimpl
from abob_core.knobs import Choice, Config, Float, Int, Knob
from abob_core.learning import (
    Array,
    Bandit,
    BanditContext,
    Decision,
    Direction,
    Feedback,
    Labels,
    Mask,
    Partitioner,
    PartitionerContext,
    Recommends,
    State,
    TracksPending,
)
from abob_core.notation import parse_seconds, parse_value
from abob_core.options import option
from abob_core.registry import Registry, load_registry
from abob_core.run.gain import Gain
from abob_core.run.result import Result, read_result
from abob_core.run.session import Progress
from abob_core.runlog.reader import RunLog
from abob_core.safety.restoring import restore
from abob_core.shell import CommandResult, run_command
from abob_core.space import Space
from abob_core.systems import (
    Applier,
    DescribesMetrics,
    Metric,
    NamesTarget,
    Prepares,
    Regret,
    RewardSource,
    Simulation,
    Snapshots,
    SystemContext,
    Target,
)
from abob_core.tuner import Estimate, Trial, Tuner
from abob_core.tuning import resume, tune

__all__ = [
    "API_VERSION",
    "AbobError",
    "Applier",
    "ApplierPlugin",
    "Array",
    "Bandit",
    "BanditContext",
    "BanditPlugin",
    "Choice",
    "CommandResult",
    "Config",
    "Decision",
    "DescribesMetrics",
    "Direction",
    "Estimate",
    "Feedback",
    "Float",
    "Gain",
    "Int",
    "Knob",
    "Labels",
    "Mask",
    "Metric",
    "NamesTarget",
    "NoMeasurement",
    "Partitioner",
    "PartitionerContext",
    "PartitionerPlugin",
    "Prepares",
    "Progress",
    "Recommends",
    "Refused",
    "Registry",
    "Regret",
    "Result",
    "RewardSource",
    "RewardSourcePlugin",
    "RunLog",
    "Simulation",
    "Snapshots",
    "Space",
    "State",
    "SystemContext",
    "Target",
    "TracksPending",
    "Trial",
    "Tuner",
    "hookimpl",
    "load_registry",
    "option",
    "parse_seconds",
    "parse_value",
    "read_result",
    "restore",
    "resume",
    "run_command",
    "tune",
    "unknown",
]
