"""Random variables over a batch: one call of the distribution's sampler for all particles."""

from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Apply

from pymc_igsmc.batching.program import Recorder, Value, is_uniform, unbatched


class Randomness(NamedTuple):
    """The value of every random generator in a graph."""

    rng: np.random.Generator
    n_particles: int


def draw(recorder: Recorder, node: Apply, inputs: list[Value]) -> list[Value] | None:
    op = node.op
    randomness, size, *parameters = inputs
    if not is_uniform(size) or not all(isinstance(p.example, np.ndarray) for p in parameters):
        return None
    cores = [p.shape[len(p.shape) - n :] for p, n in zip(parameters, op.ndims_params, strict=True)]
    own = [p.shape[: len(p.shape) - len(core)] for p, core in zip(parameters, cores, strict=True)]
    given = unbatched(size)
    shape = np.broadcast_shapes(*own) if given is None else tuple(given.tolist())
    is_float = np.dtype(node.outputs[1].dtype).kind == "f"
    dtype = np.float64 if is_float else node.outputs[1].dtype

    def sample(source: Randomness, *arrays: np.ndarray) -> np.ndarray:
        rng, n = source
        values = []
        for array, core in zip(arrays, cores, strict=True):
            array = np.moveaxis(array, -1, 0)
            array = np.expand_dims(array, tuple(range(1, 2 + len(shape) + len(core) - array.ndim)))
            values.append(np.broadcast_to(array, (n, *shape, *core)))
        try:
            draws = np.asarray(op.rng_fn(rng, *values, (n, *shape)), dtype=dtype)
            if draws.shape[: draws.ndim - op.ndim_supp] == (n, *shape):
                return np.moveaxis(draws, 0, -1)
        except (ValueError, TypeError):  # a parameter out of range, or a sampler for one point
            pass
        return np.stack(_one_by_one(op, rng, values, shape, n), axis=-1).astype(dtype)

    parameters = [recorder.dense(parameter) for parameter in parameters]
    return [randomness, recorder.apply(sample, randomness, *parameters)]


def _one_by_one(op: Any, rng: Any, values: list[np.ndarray], shape: tuple, n: int) -> list[Any]:
    """Particles that have no valid draw get NaN."""
    draws: list[Any] = []
    failure = None
    for i in range(n):
        try:
            draws.append(np.asarray(op.rng_fn(rng, *(v[i] for v in values), shape), dtype=float))
        except ValueError as error:
            draws.append(None)
            failure = error
    valid = next((x for x in draws if x is not None), None)
    if valid is None and op.ndim_supp:
        raise failure or ValueError("No particles to draw for.")
    missing = np.full(shape if valid is None else valid.shape, np.nan)
    return [missing if x is None else x for x in draws]
