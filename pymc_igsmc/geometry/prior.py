"""Draws from a model's prior, a population at a time, in unconstrained coordinates."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Ordered, _default_transform
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_igsmc.geometry.layout import Layout, particles_first
from pymc_igsmc.geometry.recording import N_EXAMPLES
from pymc_igsmc.geometry.solves import SolveRule, solve_nodes
from pymc_igsmc.graph.one_by_one import PointFunctions
from pymc_igsmc.graph.program import Program, Recorder
from pymc_igsmc.graph.random_draws import Randomness
from pymc_igsmc.graph.translator import Translator
from pymc_igsmc.ode.op import Solve

PILOT_SIZE = 1000
_STAND_IN_DOF = 4.0
_UNKNOWN_SCALE = 10.0


class StandIn(NamedTuple):
    """Independent Student-t distributions in place of a prior that cannot be drawn from.

    Tempering then starts from these, and the true prior joins the likelihood in the tempered part.
    """

    location: np.ndarray
    scale: np.ndarray

    def draw(self) -> Variable:
        return pm.StudentT.dist(_STAND_IN_DOF, mu=self.location, sigma=self.scale)

    def log_density(self, value: Variable) -> Variable:
        return pm.logp(self.draw(), as_tensor(value)).sum()


def as_tensor(variable: Variable) -> Variable:
    """The plain tensor behind a variable with named dimensions."""
    return variable if isinstance(variable, pt.TensorVariable) else variable.values


def is_discrete(variable: Variable) -> bool:
    return np.dtype(variable.dtype).kind != "f"


def spread(values: np.ndarray) -> np.ndarray:
    """A standard deviation from the quartiles, which heavy tails do not inflate."""
    finite = np.where(np.isfinite(values), values, np.nan)
    finite[:, np.isnan(finite).all(axis=0)] = 0
    low, high = np.nanquantile(finite, [0.25, 0.75], axis=0)
    return np.where(high > low, (high - low) / 1.349, 1.0)


class Sampler:
    """Draws some variables given the values of others. It holds no graph."""

    def __init__(self, program: Program, given: Layout, names: list[str]) -> None:
        self._program, self._given, self._names = program, given, names

    def __call__(
        self, rng: np.random.Generator, n: int, given: np.ndarray | None = None
    ) -> dict[str, np.ndarray]:
        inputs = [] if given is None else self._given.program_inputs(given, 1)
        results = self._program(Randomness(rng, n), *inputs)
        return {k: particles_first(x, n) for k, x in zip(self._names, results, strict=True)}


class Prior:
    """Looks at the prior through a pilot sample with a fixed seed."""

    def __init__(self, model: pm.Model, functions: PointFunctions) -> None:
        self._model, self._functions = model, functions
        self.stand_ins: dict[Variable, StandIn] = {}
        try:
            self._take_pilot()
        except NotImplementedError:
            self._replace_undrawable()
            self._take_pilot()
        for rv in model.free_RVs:
            if (stand_in := self._stand_in_for(rv)) is not None:
                self.stand_ins[rv] = stand_in
                self._take_pilot()

    def name(self, rv: Variable) -> str:
        return self._model.rvs_to_values[rv].name

    def layout(self, rvs: Sequence[Variable]) -> Layout:
        ordered = sorted(rvs, key=is_discrete)
        shapes = {self.name(rv): self.pilot[self.name(rv)].shape[1:] for rv in ordered}
        return Layout(shapes, {self.name(rv) for rv in rvs if is_discrete(rv)})

    def predictive(self) -> list[Variable]:
        """The variables that depend on others but that no data depend on, as imputed values do.

        They would only slow the moves down, and can be drawn exactly at the end.
        """
        model = self._model
        free = set(model.free_RVs)
        needed = set(ancestors([*model.observed_RVs, *model.potentials, *self.stand_ins]))
        return [
            rv
            for rv in model.free_RVs
            if rv not in needed
            and free.intersection(ancestors(rv.owner.inputs))
            and not needed.intersection(rv.owner.outputs)
        ]

    def sampler(self, rvs: Sequence[Variable], given: Sequence[Variable] = ()) -> Sampler:
        outputs = {self.name(rv): self._forward(rv) for rv in rvs}
        return self._record(outputs, given)

    def _take_pilot(self) -> None:
        outputs = {self.name(rv): self._forward(rv) for rv in self._model.free_RVs}
        for rv in filter(self._has_own_transform, self._model.free_RVs):
            transform = self._model.rvs_to_transforms[rv]
            sort = isinstance(transform, Ordered)
            outputs[f"{rv.name} drawn"] = rv
            outputs[f"{rv.name} returned"] = self._backward(rv, self._forward(rv))
            outputs[f"{rv.name} repaired"] = transform.forward(
                pt.sort(rv) if sort else rv, *rv.owner.inputs
            )
        self.pilot = self._record(outputs, ())(np.random.default_rng(0), PILOT_SIZE)

    def _has_own_transform(self, rv: Variable) -> bool:
        transform = self._model.rvs_to_transforms.get(rv)
        default = _default_transform(rv.owner.op, rv)
        if transform is None or rv in self.stand_ins:
            return False
        return type(transform) is not type(default) or _state(transform) != _state(default)

    def _stand_in_for(self, rv: Variable) -> StandIn | None:
        """Needed if a transform cuts the support down, or if draws round to its edge."""
        draws = self.pilot[self.name(rv)]
        if rv in self.stand_ins or is_discrete(rv):
            return None
        faithful = not np.isinf(draws).any()
        if not solve_nodes([rv]):  # else a NaN may be a failed solve, handed down
            faithful &= not np.isnan(draws).any()
        if self._has_own_transform(rv):
            drawn, returned = self.pilot[f"{rv.name} drawn"], self.pilot[f"{rv.name} returned"]
            scale = spread(drawn.reshape(PILOT_SIZE, -1)).max()
            faithful &= np.allclose(drawn, returned, rtol=1e-4, atol=1e-4 * scale, equal_nan=True)
            draws = self.pilot[f"{rv.name} repaired"]
        if faithful:
            return None
        flat = np.where(np.isfinite(draws), draws, np.nan).reshape(PILOT_SIZE, -1)
        flat[:, np.isnan(flat).all(axis=0)] = 0
        fitted = np.nanmedian(flat, axis=0), spread(flat)
        return StandIn(*(x.reshape(draws.shape[1:]) for x in fitted))

    def _replace_undrawable(self) -> None:
        start = self._model.initial_point(random_seed=0)
        for rv in self._model.free_RVs:
            try:
                self.sampler([rv])
            except NotImplementedError as error:
                if is_discrete(rv):
                    raise ValueError(
                        f"SMC starts from prior draws, but '{rv.name}' has no way to draw them. "
                        "Give its distribution a `random` or `dist` function."
                    ) from error
                location = np.asarray(start[self.name(rv)], dtype=float)
                scale = np.maximum(np.abs(location), _UNKNOWN_SCALE)
                self.stand_ins[rv] = StandIn(location, scale)

    def _forward(self, rv: Variable) -> Variable:
        transform = self._model.rvs_to_transforms.get(rv)
        if rv in self.stand_ins:
            return self._model.rvs_to_values[rv]
        return rv if transform is None else transform.forward(rv, *rv.owner.inputs)

    def _backward(self, rv: Variable, value: Variable) -> Variable:
        transform = self._model.rvs_to_transforms.get(rv)
        return value if transform is None else transform.backward(value, *rv.owner.inputs)

    def _record(self, outputs: Mapping[str, Variable], given: Sequence[Variable]) -> Sampler:
        model, recorder = self._model, Recorder(1, N_EXAMPLES)
        values = model.rvs_to_values
        aliases = {rv: values[rv] for rv in model.observed_RVs}
        aliases |= {rv: self._backward(rv, values[rv]) for rv in [*given, *self.stand_ins]}
        aliases |= {values[rv]: stand_in.draw() for rv, stand_in in self.stand_ins.items()}
        randomness = recorder.input(Randomness(np.random.default_rng(0), N_EXAMPLES))
        layout, inputs = self.layout(given), {}
        if given:
            examples = layout.program_inputs(layout.join(self.pilot)[:N_EXAMPLES], 1)
            by_name = {self.name(rv): values[rv] for rv in given}
            inputs = {
                by_name[k]: recorder.input(x) for k, x in zip(layout.shapes, examples, strict=True)
            }
        rules: dict[type, Any] = {Solve: SolveRule([])}
        translate = Translator(recorder, inputs, self._functions, rules, aliases, randomness)
        results = [recorder.dense(value) for value in translate(list(outputs.values()))]
        return Sampler(recorder.finish(results), layout, list(outputs))


def _state(transform: Any) -> Any:
    """What sets a transform apart from others of its class."""
    return {key: getattr(value, "__code__", value) for key, value in vars(transform).items()}
