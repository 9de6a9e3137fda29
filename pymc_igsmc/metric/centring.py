"""The location and scale that a hierarchical prior gives each coordinate."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_igsmc.metric.families.registry import location_and_scale
from pymc_igsmc.model.description import (
    Description,
    is_discrete,
)
from pymc_igsmc.model.recording import Recording
from pymc_igsmc.model.solves import solve_nodes
from pymc_igsmc.smc.target import Hierarchy


def find_hierarchy(
    description: Description, rvs: Sequence[Variable], recording: Recording
) -> Hierarchy | None:
    """None unless some continuous coordinate sets the scale of others."""
    layout = recording.layout
    pairs = {
        description.values[rv].name: location_and_scale(rv, description.transforms[rv])
        for rv in rvs
        if not is_discrete(rv)
    }
    if set(rvs).isdisjoint(ancestors([scale for _, scale in pairs.values()])):
        return None
    parts = [
        [(pt.zeros(layout.shapes[name]) + x).ravel() for x in pair] for name, pair in pairs.items()
    ]
    vectors = description.in_values([pt.concatenate(part) for part in zip(*parts, strict=True)])
    if solve_nodes(vectors):
        return None
    frame = recording.function(vectors)
    _, scales = frame(recording.pilot[0] + 0.1 * np.eye(1 + layout.n_continuous, layout.size, -1))
    sets_a_scale = ~np.isclose(scales[1:], scales[0], rtol=1e-9, atol=0, equal_nan=True).all(axis=1)
    return Hierarchy(frame, np.flatnonzero(sets_a_scale)) if sets_a_scale.any() else None
