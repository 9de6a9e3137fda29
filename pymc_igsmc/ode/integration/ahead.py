"""Filling Numba's empty cache on a second core, while this process compiles the integrator.

Nothing waits for the helper or relies on it. What it has not stored in time is compiled as usual.
"""

import atexit
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numba

from pymc_igsmc.cores import available_cores

# The package's own __init__ is passed over, since importing PyMC would take half of the time.
_SCRIPT = """
import sys, types
sys.modules["pymc_igsmc"] = package = types.ModuleType("pymc_igsmc")
package.__path__ = [sys.argv[1]]
from pymc_igsmc.ode.integration import entries
from pymc_igsmc.smc import linalg
entries.explicit_stepper()
linalg.load()
entries.stiff_stepper()
"""


def start_helper() -> subprocess.Popen | None:
    """None without a second core or a plain Python. The helper does not outlive this process."""
    if available_cores() < 2 or not Path(sys.executable or "").name.lower().startswith("python"):
        return None
    with suppress(OSError):
        helper = subprocess.Popen(
            [sys.executable, "-P", "-c", _SCRIPT, str(Path(__file__).parents[2])],
            env=os.environ | {"NUMBA_CACHE_DIR": numba.config.CACHE_DIR},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        atexit.register(helper.wait)
        atexit.register(helper.kill)
        return helper
    return None
