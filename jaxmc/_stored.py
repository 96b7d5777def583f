"""The modules that stored pickles name, for classes that have since moved."""

from __future__ import annotations

import sys
import types

from jaxmc._program.held import Held, Pinned
from jaxmc._statistics.count import Count
from jaxmc._statistics.estimate import Diagnostics, Estimate

_MOVED: dict[str, dict[str, type]] = {
    # Format 1
    "jaxmc._engine.count": {"Count": Count},
    "jaxmc._engine.estimate": {"Diagnostics": Diagnostics, "Estimate": Estimate},
    "jaxmc._engine.opaque": {"Opaque": Held, "Pinned": Pinned},
}

for _name, _classes in _MOVED.items():
    sys.modules[_name] = types.ModuleType(_name)
    vars(sys.modules[_name]).update(_classes)
