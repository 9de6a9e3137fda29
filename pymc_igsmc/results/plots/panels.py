"""What the plots and reports share: axes to draw on, and names for a variable's elements."""

import itertools
import math
from typing import Any

import numpy as np
import xarray as xr


def panels(
    ax: Any, count: int, *, columns: int = 3, size: tuple[float, float] = (3.2, 2.3)
) -> np.ndarray:
    """The user's axes in a flat array, or a new figure's with each panel of ``size`` inches."""
    from matplotlib import pyplot  # here, since it takes long and most runs draw nothing
    from matplotlib.axes import Axes

    if ax is not None:
        axes = np.ravel(np.asarray(ax, dtype=object))
        if len(axes) != count or not all(isinstance(one, Axes) for one in axes):
            given = f"{len(axes)}" if all(isinstance(one, Axes) for one in axes) else repr(ax)
            raise ValueError(
                f"ax must be {count} matplotlib Axes, not {given}. Make them with "
                f"plt.subplots({count}), or leave ax out."
            )
        return axes
    rows = math.ceil(count / columns)
    columns = math.ceil(count / rows)
    figure = pyplot.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return np.array([figure.add_subplot(rows, columns, i + 1) for i in range(count)])


def element_names(draws: xr.DataArray) -> list[str]:
    """Such as ``sigma[hare]``, in the order of a flattened draw."""
    ticks = [draws[dim].values for dim in draws.dims if dim not in ("chain", "draw")]
    return [
        f"{draws.name}[{', '.join(map(str, index))}]" if index else str(draws.name)
        for index in itertools.product(*ticks)
    ]
