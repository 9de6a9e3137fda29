"""The ``y0``, ``theta`` and ``times`` that users pass, as tensors or as arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Constant, Variable
from pytensor.raise_op import CheckAndRaise

from pymc_igsmc.ode.equations.inputs import shape_of
from pymc_igsmc.ode.integration.plan import SAME_TIME
from pymc_igsmc.ode.names import Names
from pymc_igsmc.ode.origins import Origin, origin
from pymc_igsmc.ode.schedule.times import is_list, is_symbolic, observation_times


def _entries(name: str, value: Any, names: Names) -> list[Any] | None:
    """The values in order, if they are given by name."""
    labelled = value.columns if isinstance(value, pd.DataFrame) else getattr(value, "index", ())
    if isinstance(value, pd.Series | pd.DataFrame) and any(key in names for key in labelled):
        value = dict(value.items())
    return names.arrange(value, name) if isinstance(value, Mapping) else None


def _check_broadcast(name: str, shapes: list[tuple], names: Names) -> None:
    try:
        np.broadcast_shapes(*(tuple(1 if n is None else n for n in shape) for shape in shapes))
    except ValueError:
        listed = ", ".join(f"{names.label(i)} {shape}" for i, shape in enumerate(shapes) if shape)
        raise ValueError(
            f"The shapes in {name} do not broadcast: {listed}. Give each one value per subject, or "
            "a single value for all."
        ) from None


def _double(value: Any) -> Variable:
    if is_list(value) and any(map(is_symbolic, value)):
        return pt.stack([_double(part) for part in value])
    return pt.as_tensor(value if isinstance(value, Variable) else np.asarray(value, dtype=float))


def as_tensor(name: str, value: Any, names: Names) -> Variable:
    if (entries := _entries(name, value, names)) is not None:
        parts = [_double(entry).astype("float64") for entry in entries]
        _check_broadcast(name, [part.type.shape for part in parts], names)
        if any(part.ndim for part in parts):
            return pt.concatenate(spread_over_subjects([part[..., None] for part in parts]), -1)
        return pt.stack(parts) if parts else pt.zeros(0)
    if isinstance(value, list | tuple) and any(isinstance(v, Variable) for v in value):
        parts = [_double(v) for v in value]
        if all(part.type.shape in ((), (1,)) for part in parts):
            parts = [part.squeeze() for part in parts]
        elif len(parts) == len(names) or len({part.ndim for part in parts}) > 1:
            raise ValueError(
                f"{name} is a list of {len(parts)} entries that are not all scalars. If each holds "
                "one quantity for all subjects, pass a dict, or pt.stack(pt.broadcast_arrays(a, b, "
                "...), axis=-1). If each is one subject's row, pass pt.stack([a, b, ...])."
            )
        value = pt.stack(parts)
    try:
        return pt.atleast_1d(pt.as_tensor_variable(value))
    except (TypeError, ValueError, NotImplementedError) as error:
        raise ValueError(f"{name} must be a tensor or a list of scalars, not {value!r}.") from error


def spread_over_subjects(parts: list[Variable], n_subjects: int | None = None) -> list[Variable]:
    """Broadcast all axes but the last."""
    # A symbolic shape is inferred through all that is upstream, which chained ODEs make slow.
    shapes = [x.shape[:-1] if None in x.type.shape[:-1] else x.type.shape[:-1] for x in parts]
    leading = [pt.zeros(shape) for shape, x in zip(shapes, parts, strict=True) if x.ndim > 1]
    leading += [pt.zeros(n_subjects)] if n_subjects else []
    parts = [part.astype("float64") for part in parts]
    if not leading:
        return parts
    frame = pt.shape_padright(sum(leading))
    return [frame + part for part in parts]


def as_array(name: str, value: Any, names: Names | None = None) -> np.ndarray:
    if names is not None and (entries := _entries(name, value, names)) is not None:
        parts = [_numbers(f"{name}[{names.label(i)}]", entry) for i, entry in enumerate(entries)]
        _check_broadcast(name, [part.shape for part in parts], names)
        return np.stack(np.broadcast_arrays(*parts), axis=-1) if parts else np.zeros(0)
    return np.atleast_1d(_numbers(name, value))


def _numbers(name: str, value: Any) -> np.ndarray:
    try:
        return np.asarray(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be an array of numbers, not {value!r}. With model variables, call the "
            "ODE itself: ode(y0, theta)."
        ) from error


def present_value(variable: Variable) -> np.ndarray:
    if origin(variable) == Origin.FREE:
        raise ValueError(
            "ODE.solve needs numbers, but a dose, a time or a function of the ODE uses a model "
            "variable. Use ode.replace(...) to give numbers, pass parameters in theta, or predict "
            "with pm.sample_posterior_predictive."
        )
    return variable.data if isinstance(variable, Constant) else variable.eval(mode=Mode("py", None))


def times_from_model(times: Any) -> Variable | None:
    """The times as one tensor, unless they are plain numbers. Data may change its length later."""

    def has_symbols(value: Any) -> bool:
        return is_symbolic(value) or (
            isinstance(value, list | tuple) and any(map(has_symbols, value))
        )

    if not has_symbols(times):
        return None
    times = _double(times).astype("float64")
    if not times.ndim:
        raise ValueError(f"times must be a vector, not the scalar {times}. Pass [{times}].")
    if origin(times) == Origin.FREE:
        return pt.specify_shape(times, shape_of(times))
    present = present_value(times)
    for own in present.reshape(-1, present.shape[-1]) if present.size else [present]:
        observation_times(own, -np.inf)
    earlier, later = times[..., :-1], times[..., 1:]
    in_order = pt.all(earlier <= later + SAME_TIME * abs(later))
    message = "The ODE's times must be sorted, and free of NaN. Sort them, and the data with them."
    return CheckAndRaise(ValueError, message)(times, in_order)
