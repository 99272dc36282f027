"""Walk through a UFL expression by the identity of its parts.

UFL's own traversals hash and compare each part, which costs as much as a small solve's assembly.
"""

from collections.abc import Container

from ufl.core.expr import Expr


def parts_of(expression: Expr, opened: Container[type] | None = None) -> list[Expr]:
    """Return each part after its operands. Only the ``opened`` kinds are entered, or else all.

    Equal parts that were built separately appear separately.
    """
    done: dict[int, Expr] = {}
    pending = [(expression, False)]
    while pending:
        node, entered = pending.pop()
        if id(node) in done:
            continue
        if entered or not node.ufl_operands or not (opened is None or type(node) in opened):
            done[id(node)] = node
        else:
            pending.append((node, True))
            pending += [(operand, False) for operand in node.ufl_operands]
    return list(done.values())


def terminals_of(expression: Expr) -> list[Expr]:
    """Return the distinct terminals."""
    return list(dict.fromkeys(part for part in parts_of(expression) if part._ufl_is_terminal_))
