"""The user's right-hand side: calling it, checking it, and what its structure tells us."""

import hashlib
import traceback
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors, io_toposort

from pymc_igsmc.ode.tracing import Traced, Tracer, unsupported
from pymc_igsmc.scalar.expressions import Expressions, Operation

MAX_STATES = 1000
MAX_SIZE = 60_000  # which leaves room under MAX_OPERATIONS for the first derivatives
TIME = Operation("parameter", (), (0, 0))


class Equations:
    """The derivatives as scalar expressions of the states, time and ``n_parameters`` more."""

    def __init__(self, expressions: Expressions, outputs: list[int], n_parameters: int) -> None:
        self.expressions = expressions
        self.outputs = outputs
        self.n_parameters = n_parameters
        needed = expressions.needed(outputs)
        self.size = len(needed)
        if self.size > MAX_SIZE:
            raise ValueError(
                f"The right-hand side has {self.size:,} scalar operations, and the limit is "
                f"{MAX_SIZE:,}. Use fewer states, or a sparser coupling between them."
            )
        operations = [(i, expressions.operations[i]) for i in needed]
        self.key = hashlib.sha256(repr((operations, outputs, n_parameters)).encode()).hexdigest()

        variables = expressions.variables(outputs)
        self.autonomous = not any(TIME in variables[output] for output in outputs)
        self.jacobian_pattern = np.eye(len(outputs), dtype=bool)
        for row, output in zip(self.jacobian_pattern, outputs, strict=True):
            row[[v.data[0] for v in variables[output] if v.name == "state"]] = True
        self.breakpoints = _switching_times(expressions, needed)
        self.switching_parameters = {
            v.data[0]
            for i, operation in operations
            if operation.name in ("lt", "le", "search", "floor", "ceil") and TIME in variables[i]
            for v in variables[i] - {TIME}
            if v.name == "parameter" and not _is_range_test(expressions, operation)
        }


def _is_range_test(e: Expressions, operation: Operation) -> bool:
    return any(e.value(arg) in (np.inf, -np.inf) for arg in operation.args)


def _switching_times(e: Expressions, needed: Sequence[int]) -> list[float]:
    """The times at which a comparison or a table look-up of ``a * t + b`` changes."""
    lines: dict[int, np.ndarray] = {}
    times: list[float] = []
    for i in needed:
        name, args, data = operation = e.operations[i]
        if name == "constant":
            lines[i] = np.array([0.0, data])
        elif operation == TIME:
            lines[i] = np.array([1.0, 0.0])
        elif args and all(arg in lines for arg in args):
            a, b = lines[args[0]], lines[args[-1]]
            if name in ("add", "sub", "neg"):
                lines[i] = a + b if name == "add" else a - b if name == "sub" else -a
            elif name == "mul" and not (a[0] and b[0]):
                lines[i] = np.array([a[0] * b[1] + a[1] * b[0], a[1] * b[1]])
            elif name in ("lt", "le") and a[0] != b[0]:
                times.append((b[1] - a[1]) / (a[0] - b[0]))
            elif name in ("search", "abs") and a[0]:
                times.extend((np.array(data[1] if data else [0.0]) - a[1]) / a[0])
    return [float(time) for time in times if np.isfinite(time)]


def trace_equations(
    func: Callable[..., Any], n_states: int, n_theta: int
) -> tuple[Equations, list[Variable]]:
    """Return the equations, and the model variables that ``func`` uses from its surroundings.

    Those come back as vectors, whose elements are further parameters after theta.
    """
    if n_states > MAX_STATES:
        raise ValueError(
            f"n_states={n_states} is more than the {MAX_STATES} that the integrator supports. "
            "Use a coarser model, or a solver made for large systems."
        )
    y = pt.tensor("y", dtype="float64", shape=(n_states,))
    p = pt.tensor("p", dtype="float64", shape=(n_theta,))
    t = pt.dscalar("t")
    derivatives = _as_vector(_call(func, y, t, p), n_states)

    e = Expressions()
    given = {y: Traced(np.array([e.variable("state", i) for i in range(n_states)]))}
    captured = _captured(derivatives, [y, t, p])
    count = 0
    for variable in [t, p, *captured]:
        shape = _shape(variable)
        labels = [e.variable("parameter", count + i) for i in range(int(np.prod(shape)))]
        given[variable] = Traced(np.array(labels, dtype=int).reshape(shape))
        count += len(labels)
    try:
        (outputs,) = Tracer(e).trace([derivatives], given)
    except IndexError as error:
        raise _bad_index(error, n_states, n_theta) from error
    if len(outputs) != n_states:
        raise ValueError(
            f"The right-hand side returned {len(outputs)} derivatives for n_states={n_states}. "
            "Return one derivative per state."
        )
    vectors = [pt.specify_shape(v.ravel(), (given[v].expressions.size,)) for v in captured]
    return Equations(e, outputs.tolist(), count - 1), vectors


def _bad_index(error: IndexError, n_states: int, n_theta: int) -> ValueError:
    return ValueError(
        f"An index in the right-hand side is out of range ({error}). y has n_states={n_states} "
        f"entries and p has n_theta={n_theta}; change the index or those numbers."
    )


def _call(func: Callable[..., Any], y: Variable, t: Variable, p: Variable) -> Any:
    try:
        return func(y, t, p)
    except IndexError as error:
        raise _bad_index(error, y.type.shape[0], p.type.shape[0]) from error
    except TypeError as error:
        if traceback.extract_tb(error.__traceback__)[-1].name == "__bool__":
            raise TypeError(
                "The right-hand side has a Python `if`, `and`, `or`, `min` or `max` on y, t or p, "
                "which are symbolic. Use pt.switch(condition, a, b), `&`, `|`, pt.minimum or "
                "pt.maximum."
            ) from error
        raise TypeError(
            f"Calling the right-hand side as func(y, t, p) failed: {error}. Its arguments are "
            "symbolic, so use pytensor.tensor or pm.math functions, not math or NumPy ones."
        ) from error


def _as_vector(returned: Any, n_states: int) -> Variable:
    if isinstance(returned, np.ndarray):
        returned = returned.tolist()
    try:
        parts = returned if isinstance(returned, list | tuple) else [returned]
        parts = [pt.atleast_1d(pt.as_tensor_variable(part)) for part in parts]
    except (TypeError, ValueError, NotImplementedError) as error:
        raise TypeError(
            f"The right-hand side returned {returned!r}. Return a list, a tuple or a tensor of "
            f"the {n_states} derivatives."
        ) from error
    if any(part.ndim > 1 for part in parts):
        raise ValueError(
            f"The right-hand side returned a tensor of {max(part.ndim for part in parts)} "
            f"dimensions. Return a vector of the {n_states} derivatives, as .ravel() gives."
        )
    return pt.concatenate(parts) if parts else pt.zeros(0)


def _captured(output: Variable, arguments: list[Variable]) -> list[Variable]:
    """The largest subgraphs that depend on neither the arguments nor constants alone."""
    inner = set(arguments)
    used = [output]
    for node in io_toposort([], [output]):
        if inner.intersection(node.inputs):
            inner.update(node.outputs)
            used.extend(node.inputs)
    captured = [
        variable
        for variable in dict.fromkeys(used)
        if variable not in inner
        and any(a.owner is None and not isinstance(a, Constant) for a in ancestors([variable]))
    ]
    for variable in captured:
        if not hasattr(variable.type, "dtype"):
            raise unsupported("a random draw")
    return [v if hasattr(v.type, "broadcastable") else v.owner.inputs[0] for v in captured]


def _shape(variable: Variable) -> tuple[int, ...]:
    if None not in variable.type.shape:
        return variable.type.shape
    return tuple(variable.shape.eval(mode=Mode("py", "fast_run")).tolist())
