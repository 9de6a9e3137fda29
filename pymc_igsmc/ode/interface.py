"""``ODE``, the class that users write models with."""

import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.compile.mode import Mode
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import graph_inputs

from pymc_igsmc.checks import choice, integer, number
from pymc_igsmc.ode import numba_op, plan  # noqa: F401  (numba_op registers itself)
from pymc_igsmc.ode.equations import trace_equations
from pymc_igsmc.ode.op import Solve, warn_of_moving_switch
from pymc_igsmc.ode.schedule import build_schedule
from pymc_igsmc.ode.solver import MAX_ORDER, Solver

_METHODS = {"auto": plan.AUTO, "explicit": plan.EXPLICIT, "stiff": plan.STIFF}


@dataclass(frozen=True)
class Solution:
    """What `ODE.solve` returns. The rows of failed solves are NaN.

    Attributes
    ----------
    y
        The states, (..., n_times, n_states).
    sensitivities
        Their derivatives, (..., n_times, n_states, n_states + n_theta), those to ``y0`` first.
        None at order 0.
    second_sensitivities, third_sensitivities
        The higher derivatives, each with one more axis like the last. None below their order.
    status
        0 for success, 1 for more than ``max_steps`` steps, 2 for a step too small for the
        precision of time, 3 for a state or derivative that is not finite.
    n_steps
        The steps tried, as counted against ``max_steps``.
    """

    y: np.ndarray
    sensitivities: np.ndarray | None
    second_sensitivities: np.ndarray | None
    third_sensitivities: np.ndarray | None
    status: np.ndarray
    n_steps: np.ndarray


class ODE(Solve):
    """The solution of ``dy/dt = func(y, t, p)`` as a PyTensor op.

    Parameters
    ----------
    func
        The right-hand side, written with PyTensor. It returns a list, a tuple or a tensor of
        ``n_states`` derivatives.
    times
        The sorted times to report, or one list of them for each subject. They may repeat and may
        include ``t0``.
    n_states, n_theta
        The lengths of ``y`` and ``p``.
    t0
        The time of the initial state.
    rtol
        The relative tolerance of each step.
    atol
        The absolute tolerance, one for all states or one each. By default it is ``rtol`` times a
        millionth of the largest value that the state has had, which suits any units.
    max_steps
        A solve fails after this many steps. Steps that end on one of the ``times``, a dose or a
        breakpoint are not counted.
    method
        "explicit" (Tsitouras), "stiff" (Rosenbrock), or "auto" to choose for each solve.
    breakpoints
        Times at which the right-hand side jumps or a short pulse begins or ends, or one list for
        each subject. Comparisons of ``t`` with a number are found without being listed.
    doses
        A list of ``(time, state_index, amount)``, or one for each subject. The amount is added to
        the state, and may be a model variable.
    observe
        What a time that coincides with a dose reports: "after_dose" or "before_dose".

    Attributes
    ----------
    mask
        (n_subjects, n_times) if subjects have their own schedules. It is False where a shorter
        list of times was padded, so ``ode(y0, theta)[ode.mask]`` has a row per observation.
    """

    def __init__(
        self,
        func: Callable[..., Any],
        times: Any,
        *,
        n_states: int,
        n_theta: int,
        t0: float = 0,
        rtol: float = 1e-6,
        atol: ArrayLike | None = None,
        max_steps: int = 10_000,
        method: str = "auto",
        breakpoints: Sequence | None = None,
        doses: Sequence | None = None,
        observe: str = "after_dose",
    ) -> None:
        if not callable(func):
            raise ValueError(f"func must be callable as func(y, t, p), not {func!r}.")
        self.func, self.times, self.t0 = func, times, t0
        self.n_states = integer("n_states", n_states, least=1)
        self.n_theta = integer("n_theta", n_theta, least=0)
        self._options = {
            "rtol": rtol,
            "atol": atol,
            "max_steps": max_steps,
            "method": method,
            "breakpoints": breakpoints,
            "doses": doses,
            "observe": choice("observe", observe, ("after_dose", "before_dose")),
        }
        rtol = number("rtol", rtol, above=1e-15)
        equations, captured = trace_equations(func, self.n_states, self.n_theta)
        first_amount = self.n_states + equations.n_parameters
        schedule, amounts = build_schedule(
            times,
            t0,
            doses,
            breakpoints,
            found_breakpoints=equations.breakpoints,
            observe_before_dose=observe == "before_dose",
            n_states=self.n_states,
            first_source=first_amount,
        )
        self._more_inputs = captured + [pt.shape_padright(amount) for amount in amounts]
        self.n_times, self.n_p = schedule.n_times, self.n_states + self.n_theta
        self.mask = schedule.mask
        super().__init__(
            Solver(
                equations,
                schedule,
                n_inputs=first_amount + len(amounts),
                directions=tuple(range(first_amount + len(amounts))),
                method=_METHODS[choice("method", method, _METHODS)],
                rtol=rtol,
                sensitivity_rtol=rtol,
                atol=_absolute_tolerances(atol, self.n_states),
                max_steps=integer("max_steps", max_steps, least=1),
            )
        )

    def replace(self, **changes: Any) -> "ODE":
        """A copy with other arguments, such as new ``times``. It shares the compiled code."""
        sizes = {"n_states": self.n_states, "n_theta": self.n_theta}
        current = {"func": self.func, "times": self.times, "t0": self.t0, **sizes, **self._options}
        return ODE(**(current | changes))

    def __call__(self, y0: Any, theta: Any, return_sens: bool = False, **kwargs: Any) -> Any:
        """The symbolic solution, (..., n_times, n_states).

        Leading axes of ``y0`` and ``theta`` broadcast, and stand for subjects or conditions. With
        ``return_sens``, the sensitivities are returned too, shaped as in `Solution`.
        """
        parts = [_tensor("y0", y0, self.n_states), _tensor("theta", theta, self.n_theta)]
        parts += self._more_inputs
        self._leading_shape([part.type.shape for part in parts])
        parts[0] = pt.specify_shape(parts[0], (*parts[0].type.shape[:-1], self.n_states))
        parts[1] = pt.specify_shape(parts[1], (*parts[1].type.shape[:-1], self.n_theta))
        leading = [pt.zeros(part.shape[:-1]) for part in parts if part.ndim > 1]
        if self.solver.schedule.n_subjects:
            leading.append(pt.zeros(self.solver.schedule.n_subjects))
        if leading:
            frame = pt.shape_padright(sum(leading))
            parts = [frame + part for part in parts]
        inputs = pt.concatenate([part.astype("float64") for part in parts], axis=-1)

        moving = [*_symbolic(y0, self.n_states), *_symbolic(theta, self.n_theta)]
        directions = tuple(i for i in self.solver.directions if i >= self.n_p or moving[i])
        op = Solve(replace(self.solver, directions=directions))
        y = op(inputs, **kwargs).astype(pytensor.config.floatX)
        if not return_sens:
            return y
        warn_of_moving_switch(self.solver)
        sensitivities = Solve(self.solver, 1)(inputs)[..., : self.n_p]
        return y, sensitivities.astype(pytensor.config.floatX)

    def solve(self, y0: ArrayLike, theta: ArrayLike, order: int = 0) -> Solution:
        """Solve for arrays (..., n_states) and (..., n_theta), whose leading axes broadcast.

        ``order``, from 0 to 3, is the highest derivative to compute.
        """
        if integer("order", order, least=0) > MAX_ORDER:
            raise ValueError(f"order must be from 0 to {MAX_ORDER}, not {order}.")
        parts = [_array("y0", y0), _array("theta", theta), *map(_evaluate, self._more_inputs)]
        leading = self._leading_shape([part.shape for part in parts])
        inputs = np.concatenate([np.broadcast_to(p, (*leading, p.shape[-1])) for p in parts], -1)
        solver = replace(self.solver, directions=tuple(range(self.n_p)))
        if order:
            warn_of_moving_switch(solver)
        result = solver.solve(inputs.reshape(-1, inputs.shape[-1]), order)
        found: list[Any] = [None] * (MAX_ORDER + 1)
        for k in range(order + 1):
            derivative = solver.derivative(result.blocks, k)
            found[k] = derivative.reshape(leading + derivative.shape[1:])
        y, first, second, third = found
        return Solution(y, first, second, third, *(part.reshape(leading) for part in result[1:]))

    def _leading_shape(self, shapes: list[tuple]) -> tuple[int, ...]:
        """Check the inputs' shapes as far as they are known, and broadcast their leading axes."""
        checks = [("y0", "n_states", self.n_states), ("theta", "n_theta", self.n_theta)]
        for shape, (name, size_name, size) in zip(shapes, checks, strict=False):
            if shape[-1] not in (size, None):
                raise ValueError(
                    f"{name} has shape {shape}, but its last axis must have length "
                    f"{size_name}={size}. Any axes for subjects go before it."
                )
        leading = [tuple(1 if n is None else n for n in shape[:-1]) for shape in shapes]
        n_subjects = self.solver.schedule.n_subjects
        try:
            return np.broadcast_shapes(*leading, (n_subjects,) if n_subjects else ())
        except ValueError:
            named = [f"y0 {leading[0]}", f"theta {leading[1]}"]
            named += [f"dose amounts {own}" for own in leading[2:] if own]
            named += [f"the {n_subjects} subjects' schedules"] if n_subjects else []
            raise ValueError(
                f"The leading axes of {', '.join(named)} do not broadcast. Give each one row per "
                "subject, or a single row for all."
            ) from None


def _absolute_tolerances(atol: ArrayLike | None, n_states: int) -> tuple[float, ...]:
    if atol is None:
        return (-1.0,) * n_states
    values = _array("atol", atol)
    if values.shape not in ((1,), (n_states,)) or not ((values >= 0) & (values < np.inf)).all():
        raise ValueError(
            f"atol must be one number that is not negative, or {n_states} of them, not {atol!r}."
        )
    return tuple(np.broadcast_to(values, n_states).tolist())


def _tensor(name: str, value: Any, size: int) -> Variable:
    if isinstance(value, list | tuple) and any(isinstance(v, Variable) for v in value):
        parts = [pt.as_tensor(v if isinstance(v, Variable) else np.float64(v)) for v in value]
        if all(part.type.shape in ((), (1,)) for part in parts):
            parts = [part.squeeze() for part in parts]
        elif len(parts) == size or len({part.ndim for part in parts}) > 1:
            raise ValueError(
                f"{name} is a list of {len(parts)} entries that are not all scalars. If each holds "
                "one quantity for all subjects, pass pt.stack(pt.broadcast_arrays(a, b, ...), "
                "axis=-1). If each is one subject's row, pass pt.stack([a, b, ...])."
            )
        value = pt.stack(parts)
    try:
        return pt.atleast_1d(pt.as_tensor_variable(value))
    except (TypeError, ValueError, NotImplementedError) as error:
        raise ValueError(f"{name} must be a tensor or a list of scalars, not {value!r}.") from error


def _symbolic(value: Any, size: int) -> list[bool]:
    """Which entries could be differentiated for. Plain numbers need no sensitivities."""
    if isinstance(value, list | tuple) and len(value) == size:
        if all(isinstance(v, numbers.Real) or getattr(v, "ndim", None) == 0 for v in value):
            return [isinstance(v, Variable) for v in value]
        return [True] * size
    return [not isinstance(value, np.ndarray | numbers.Real)] * size


def _array(name: str, value: Any) -> np.ndarray:
    try:
        return np.atleast_1d(np.asarray(value, dtype=float))
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be an array of numbers, not {value!r}. With model variables, call the "
            "ODE itself: ode(y0, theta)."
        ) from error


def _evaluate(variable: Variable) -> np.ndarray:
    for root in graph_inputs([variable]):
        is_data = isinstance(root, SharedVariable) and hasattr(root.type, "dtype")
        if not (is_data or isinstance(root, Constant)):
            raise ValueError(
                "ODE.solve needs numbers, but a dose's amount or the right-hand side uses a model "
                "variable. Use ode.replace(doses=...) to give amounts, pass parameters in theta, "
                "or predict with pm.sample_posterior_predictive."
            )
    return variable.eval(mode=Mode("py", None))
