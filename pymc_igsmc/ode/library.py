"""The machine code and the plans of one set of equations, kept for as long as they are in use."""

import threading
import weakref
from collections import deque
from collections.abc import Callable, Hashable, Sequence
from typing import Any

from pymc_igsmc.ode.equations.codegen import generate
from pymc_igsmc.ode.equations.derivatives import couple, differentiate
from pymc_igsmc.ode.equations.system import Equations
from pymc_igsmc.scalar.native import Code

_MOST_PLANS = 64

_libraries: "weakref.WeakValueDictionary[str, Library]" = weakref.WeakValueDictionary()
_owners: "weakref.WeakKeyDictionary[Equations, Library]" = weakref.WeakKeyDictionary()
# A model that is built again, or unpickled for each task, still finds its code.
_recent: "deque[Library]" = deque(maxlen=16)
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
        with _lock:
            self._plans[key] = found = self._plans.pop(key, None) or make()
            if len(self._plans) > _MOST_PLANS:
                del self._plans[next(iter(self._plans))]
            return found


def library_of(equations: Equations) -> Library:
    with _lock:
        if equations not in _owners:
            _owners[equations] = library = _libraries.setdefault(equations.key, Library())
            if library not in _recent:
                _recent.append(library)
        return _owners[equations]
