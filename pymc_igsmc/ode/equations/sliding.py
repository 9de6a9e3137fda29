"""The equations of a state that both sides of a switch push towards its edge.

It then slides along the edge, with the blend of the two sides' slopes that keeps it there
(Filippov's solution), until one side stops pushing.
"""

from pymc_igsmc.batching.scalar.expressions import Expressions
from pymc_igsmc.ode.equations.derivatives import along
from pymc_igsmc.ode.equations.switches import Switch, Switches
from pymc_igsmc.ode.equations.variables import TIME
from pymc_igsmc.ode.integration import plan

# Switches that feed back on each other double the equations with each one. Past this size the
# rest are not followed, and a state that would slide along them ends in endless events.
_GROWTH, _ALLOWANCE = 6, 3000


def add_sliding(switches: Switches) -> tuple[list[int], list[int]]:
    """The slopes, and each switch's two distances. While it slides, these are the sides' pushes."""
    e, every = switches.e, switches.all
    slopes, n = switches.slopes, len(switches.slopes)
    distances = [distance for switch in every for distance in switch.distances(e)]
    # A switch can only hold a state whose speed across it depends on the switch's own mode.
    speeds = along(e, [switch.position for switch in every], slopes)
    felt = e.reach(speeds, lambda op: 1 << op.data[0] // 2 if op.name == "mode" else 0)
    holding = [k for k, x in enumerate(every) if felt[k] >> k & 1 and not x.flags & plan.TIMED]
    largest = _GROWTH * len(e.needed(slopes)) + _ALLOWANCE
    for k in sorted(holding, key=lambda k: felt[k].bit_count()):  # upstream ones first
        switch = every[k]
        blended, pushes = _blend(e, switch, slopes + distances, n)
        if len(e.needed(blended)) > largest:
            break
        slopes, others = blended[:n], blended[n:]
        own = [e("select", switch.sliding, x, distances[2 * k + i]) for i, x in enumerate(pushes)]
        # Another switch's distance is no blend, unless it is itself a push.
        distances = [
            new if every[i // 2].flags & plan.SLIDES else old
            for i, (old, new) in enumerate(zip(distances, others, strict=True))
        ]
        distances[2 * k : 2 * k + 2] = own
        curved = any(switches.motions[push].degree > 1 for push in pushes)
        switch.flags |= plan.SLIDES | plan.CURVED * curved
    return slopes, distances


def _blend(
    e: Expressions, switch: Switch, outputs: list[int], n: int
) -> tuple[list[int], list[int]]:
    """The first ``n`` outputs are the slopes."""
    below = e.zero if switch.kind == "sign" else switch.mode
    lower = e.substitute(outputs, {switch.mode: below})
    upper = e.substitute(outputs, {switch.mode: e("add", below, e.one)})
    (up,), (down,) = (along(e, [switch.position], side[:n]) for side in (lower, upper))
    share = e.finite_or_zero(e("div", up, e("sub", up, down)))
    sides = zip(lower, upper, strict=True)
    held = [e("add", a, e("mul", share, e("sub", b, a))) for a, b in sides]
    # A lone state stays exactly where it is. Rounding there would defeat a relative tolerance.
    operations = [e.operations[i] for i in e.needed([switch.position])]
    states = [operation.data[0] for operation in operations if operation.name == "state"]
    if len(states) == 1 and TIME not in operations:
        held[states[0]] = e.zero
    blended = [
        output if a == b else e("select", switch.sliding, own, output)
        for output, own, a, b in zip(outputs, held, lower, upper, strict=True)
    ]
    return blended, [up, e("neg", down)]
