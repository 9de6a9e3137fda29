"""Smooth inputs that may be too narrow for a long step to notice.

A step that ends in the middle of a pulse cannot miss it, and the error control does the rest. So
the expressions that are zero there are watched like switches.
"""

from collections.abc import Sequence
from typing import NamedTuple

from pymc_igsmc.ode.equations.derivatives import along
from pymc_igsmc.ode.equations.motion import SHARP, SHARP_FUNCTIONS, STATE, Motions

_STEEPEST_PLAIN_POWER = 16


class Pulses(NamedTuple):
    middles: list[int]
    possible: bool  # whether any input has a time scale of its own
    unplaced: str | None  # a function whose pulse has no middle that can be told from its form


def find_pulses(motions: Motions, outputs: Sequence[int], slopes: Sequence[int]) -> Pulses:
    e = motions.e
    middles, possible, unplaced = [], False, None

    def is_input(x: int) -> bool:
        return not motions.is_constant(x) and not motions[x].uses & STATE

    def has_sharp_square(x: int) -> bool:
        operations = (e.operations[i] for i in e.needed([x]))
        return any(
            name == "mul" and args[0] == args[1] and motions[args[0]].uses & SHARP
            for name, args, _ in operations
        )

    for expression in e.needed(outputs):
        name, args, _ = e.operations[expression]
        if not is_input(expression):
            continue
        possible |= name in SHARP_FUNCTIONS
        if name in ("tanh", "erf", "erfc", "atan", "cosh"):
            middles.append(args[0])
        elif name == "add":  # a logistic function's denominator
            exponentials = [e.operations[arg] for arg in args if is_input(arg)]
            middles += [x.args[0] for x in exponentials if x.name == "exp"]
        elif name in ("exp", "pow", "div") and is_input(x := args[-1 if name == "div" else 0]):
            if motions[x].degree == 1:
                if name == "pow" and abs(e.value(args[1]) or 0) > _STEEPEST_PLAIN_POWER:
                    unplaced = f"time to the power of {e.value(args[1]):g}"
            elif not motions[x].uses & SHARP:
                middles += along(e, [x], slopes)  # it peaks where its argument turns
            elif name == "exp" and has_sharp_square(x):
                unplaced = "a bell curve of a function of time"
    return Pulses(middles, possible or bool(middles), unplaced)
