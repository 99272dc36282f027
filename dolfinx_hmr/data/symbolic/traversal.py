"""Walk through a UFL expression by the identity of its parts.

UFL's own traversals hash and compare each part, which costs as much as a small solve's assembly.
"""

from collections.abc import Container

from ufl.classes import ConstantValue, MultiIndex
from ufl.core.expr import Expr

_FIXED = ConstantValue, MultiIndex


def parts_of(expression: Expr, opened: Container[type] = ()) -> list[Expr]:
    """Return each part after its operands. Only the ``opened`` kinds are entered, or else all.

    Equal parts that were built separately appear separately.
    """
    done: dict[int, Expr] = {}
    path, operands = [], iter([expression])
    while True:
        for node in operands:
            if node.ufl_operands and id(node) not in done and (not opened or type(node) in opened):
                path.append((node, operands))
                operands = iter(node.ufl_operands)
                break
            done[id(node)] = node
        else:
            if not path:
                return list(done.values())
            node, operands = path.pop()
            done[id(node)] = node


def terminals_of(expression: Expr) -> list[Expr]:
    """Return the distinct terminals, but for numbers and indices."""
    parts = (part for part in parts_of(expression) if not part.ufl_operands)
    return list(dict.fromkeys(part for part in parts if not isinstance(part, _FIXED)))
