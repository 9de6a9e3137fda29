"""Where each variable sits in a particle's position."""

import math
from collections.abc import Mapping

import numpy as np


class Layout:
    """Value variables by name, flattened side by side. The continuous ones must come first."""

    def __init__(self, shapes: Mapping[str, tuple[int, ...]], discrete: set[str]) -> None:
        self.shapes = dict(shapes)
        self.discrete = discrete
        ends = np.cumsum([0, *map(math.prod, shapes.values())]).tolist()
        self.slices = {name: slice(*ends[i : i + 2]) for i, name in enumerate(shapes)}
        self.size = ends[-1]
        self.n_continuous = sum(math.prod(s) for name, s in shapes.items() if name not in discrete)

    @property
    def labels(self) -> list[str]:
        return [
            f"{name}[{', '.join(map(str, index))}]" if index else name
            for name, shape in self.shapes.items()
            for index in np.ndindex(shape)
        ]

    def describe(self, point: np.ndarray) -> str:
        """For messages. The discrete coordinates come first, as the likelier cause of trouble."""
        pairs = [f"{label}={x:.6g}" for label, x in zip(self.labels, point, strict=True)]
        pairs = pairs[self.n_continuous :] + pairs[: self.n_continuous]
        return ", ".join(pairs[:12] + ["..."] * (len(pairs) > 12))

    def bad_index(self, where: str, point: np.ndarray) -> ValueError:
        return ValueError(
            f"An index is out of range in {where}, at {self.describe(point)}, which the priors "
            "allow. Indices count from 0. Narrow the prior, or clip the index."
        )

    def split(self, position: np.ndarray) -> dict[str, np.ndarray]:
        """Each variable's values, with particles on the first axis."""
        n = len(position)
        return {k: position[:, at].reshape(n, *self.shapes[k]) for k, at in self.slices.items()}

    def join(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        columns = [values[k].reshape(len(values[k]), math.prod(s)) for k, s in self.shapes.items()]
        return np.concatenate(columns, axis=1, dtype=float)

    def program_inputs(self, position: np.ndarray, rank: int) -> list[np.ndarray]:
        """Each variable's values, with particles on the last of ``rank`` batch axes."""
        columns, batch = np.ascontiguousarray(position.T), (1,) * (rank - 1) + (len(position),)
        parts = {k: columns[at].reshape(self.shapes[k] + batch) for k, at in self.slices.items()}
        return [x.astype(np.int64) if k in self.discrete else x for k, x in parts.items()]


def particles_first(x: np.ndarray, n: int) -> np.ndarray:
    """A program's output as an array with a row for each of ``n`` particles."""
    return np.moveaxis(np.broadcast_to(x, (*x.shape[:-1], n)), -1, 0)
