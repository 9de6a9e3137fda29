"""The states or the parameters of an ODE: how many there are, and what they are called."""

import difflib
import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from pymc_igsmc.checks import integer

_MOST_LISTED = 12


class Names:
    """``kind`` is "state" or "parameter", and the argument ``counted_by`` gives their number."""

    def __init__(self, kind: str, names: Iterable[str] | None, counted_by: str, count: Any) -> None:
        self._kind, self._counted_by, least = kind, counted_by, int(kind == "state")
        self.names = None if names is None else _checked(f"{kind}s", names, least)
        if self.names is None and count is None and least:
            raise TypeError("ODE needs states, a list of their names, or n_states, their number.")
        self._size = len(self.names or ())
        if count is not None:
            self._size = integer(counted_by, count, least=least)
        if self.names is not None and len(self.names) != self._size:
            raise ValueError(
                f"{kind}s has {len(self.names)} names, but {counted_by}={count}. Give only the "
                "names."
            )
        self._places = {name: i for i, name in enumerate(self.names or ())}

    def extended(self, more: Iterable[str]) -> "Names":
        """With further names after these, which may have none themselves."""
        if not (more := tuple(more)):
            return self
        own = self.names or (f"p[{i}]" for i in range(self._size))
        return Names(self._kind, [*own, *more], self._counted_by, None)

    def __len__(self) -> int:
        return self._size

    def __bool__(self) -> bool:
        return True

    def __contains__(self, name: object) -> bool:
        return name in self._places

    def __str__(self) -> str:
        if not self.names:
            return f"{self._counted_by}={self._size}"
        listed = ", ".join(self.names[:_MOST_LISTED]) + ", ..." * (self._size > _MOST_LISTED)
        return f"the {self._size} {self._kind}{'s' * (self._size > 1)} {listed}"

    def label(self, index: int) -> str:
        return repr(self.names[index]) if self.names else f"{self._kind} {index}"

    def index(self, key: Any, where: str = "") -> int:
        """The place of a name or an index. ``where`` says who asked, for an error."""
        where = f"{where}: " if where else ""
        if isinstance(key, str):
            if key in self._places:
                return self._places[key]
            if self.names is None:
                advice = f"Give the ODE {self._kind}s=[...] to name them, or use an index."
            else:
                folded = {name.lower(): name for name in self.names}
                close = difflib.get_close_matches(key.lower(), folded, n=1, cutoff=0.5)
                advice = f"Did you mean {folded[close[0]]!r}? " if close else ""
                advice += f"The ODE has {self}."
            raise ValueError(f"{where}There is no {self._kind} called {key!r}. {advice}")
        if not isinstance(key, numbers.Real) or key not in range(self._size):
            raise ValueError(
                f"{where}The {self._kind} index {key!r} is not one of {self}. It must be a name, "
                f"or an integer from 0 to {self._size - 1}."
            )
        return int(key)  # type: ignore[call-overload]

    def by_index(self, values: Mapping[Any, Any], where: str) -> dict[int, Any]:
        found = {self.index(key, where): value for key, value in values.items()}
        if len(found) < len(values):
            raise ValueError(f"{where} has a {self._kind} both by name and by index. Keep one.")
        return found

    def arrange(
        self, values: Mapping[Any, Any], where: str, rest: Callable[[int], Any] | None = None
    ) -> list[Any]:
        """A dict's values in order. Those that it lacks come from ``rest``, if that is given."""
        found = self.by_index(values, where)
        missing = [i for i in range(self._size) if i not in found]
        if rest is not None:
            found |= {i: rest(i) for i in missing}
        elif missing:
            listed = ", ".join(map(self.label, missing[:_MOST_LISTED]))
            raise ValueError(f"{where} lacks {listed}. Give a value for every {self._kind}.")
        return [found[i] for i in range(self._size)]


def _checked(argument: str, given: Any, least: int) -> tuple[str, ...]:
    ordered = isinstance(given, Iterable) and not isinstance(given, str | set | frozenset)
    names = tuple(given) if ordered else ()
    if not ordered or len(names) < least or not all(isinstance(name, str) for name in names):
        raise ValueError(f'{argument} must be a list of names, such as ["a", "b"], not {given!r}.')
    if len(set(names)) < len(names):
        twice = next(name for i, name in enumerate(names) if name in names[:i])
        raise ValueError(f"{argument} has {twice!r} twice. Give each its own name.")
    return tuple(map(str, names))
