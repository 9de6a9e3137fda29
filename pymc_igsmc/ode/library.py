"""The machine code and the plans of the sets of equations that were used last."""

import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any

from pymc_igsmc.batching.scalar.native import Code
from pymc_igsmc.ode.equations.codegen import generate
from pymc_igsmc.ode.equations.derivatives import couple, differentiate
from pymc_igsmc.ode.equations.system import Equations

# PyTensor keeps every op that it has ever rewritten, so nothing large may hang on the equations.
_MOST_LIBRARIES, _MOST_PLANS = 32, 64

_libraries: dict[Hashable, "Library"] = {}
_lock = threading.RLock()


class Library:
    def __init__(self) -> None:
        self._code: dict[tuple, Code] = {}
        self._plans: dict[Hashable, Any] = {}

    def code(
        self, equations: Equations, name: str, moved: Sequence[frozenset[int]], coupled: bool
    ) -> Code:
        """A function, differentiated along directions that may move these sets of parameters."""
        key = (name, coupled, *moved)
        with _lock:
            if key not in self._code:
                values = tangents = equations.functions[name]
                for k, parameters in enumerate(moved):
                    tangents = differentiate(equations.expressions, tangents, k, parameters)
                if coupled:
                    values, tangents = [], couple(equations.expressions, tangents, len(moved))
                self._code[key] = generate(equations, values, tangents, len(moved) + coupled)
            return self._code[key]

    def plan(self, key: Hashable, make: Callable[[], Any]) -> Any:
        return _recent(self._plans, key, make, _MOST_PLANS)


def library_of(equations: Equations) -> Library:
    return _recent(_libraries, equations.key, Library, _MOST_LIBRARIES)


def _recent(known: dict[Hashable, Any], key: Hashable, make: Callable[[], Any], most: int) -> Any:
    """The entry, made if need be. The one that has gone unused longest makes room."""
    with _lock:
        known[key] = found = known.pop(key, None) or make()
        if len(known) > most:
            del known[next(iter(known))]
        return found
