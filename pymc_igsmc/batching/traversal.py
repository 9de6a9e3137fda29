"""Walking a graph without recursion, since a model's formulas can be deeper than Python's stack."""

from collections.abc import Callable, Container, Hashable, Iterable, Sequence
from typing import TypeVar

Node = TypeVar("Node", bound=Hashable)


def post_order(
    roots: Iterable[Node], parts: Callable[[Node], Sequence[Node]], known: Container[Node] = ()
) -> list[Node]:
    """Each node once, after its parts in their order. It stops short of the ``known`` ones."""
    order: dict[Node, None] = {}
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            order[node] = None
        elif node not in order and node not in known:
            stack.append((node, True))
            stack += [(part, False) for part in reversed(parts(node))]
    return list(order)
