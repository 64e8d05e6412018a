"""Write expressions out as the source of a function.

Only numbers, operations and the compiler's own symbols are written, never a user's names.
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from pymc_mlsrk.compiler.expression import Expr, UnsupportedError, in_order, symbol

#: Past this many operations, compiling takes longer than the general path would lose.
MAX_OPERATIONS = 30_000

_PRECEDENCE = {"+": 3, "-": 3, "*": 4, "/": 4, "&": 1, "|": 1}
_PRECEDENCE |= dict.fromkeys(("<", "<=", "==", "!="), 0)
_UNARY, _ATOM = 5, 6
_LONGEST_INLINE = 44
_TABLE_READS = ("lookup", "count_below", "count_up_to")


class _Writer:
    def __init__(self, outputs: Mapping[str, Expr]) -> None:
        order = in_order(outputs.values())
        if len(order) > MAX_OPERATIONS:
            raise UnsupportedError(f"{len(order):,} operations a step")
        self._uses = Counter(itertools.chain(outputs.values(), *(expr.args for expr in order)))
        self._in_loop = {arg for expr in order if expr.varying for arg in expr.args}
        self._in_loop.update(outputs.values())
        self._texts: dict[Expr, tuple[str, int]] = {}
        self._counters = {prefix: itertools.count(1) for prefix in "cv"}
        self.weight = sum(1 if e.op in _PRECEDENCE else 8 for e in order if e.varying and e.args)
        self.before: list[str] = []
        self.inside: list[str] = []

    def is_used(self, expr: Expr) -> bool:
        return expr in self._uses

    def text(self, output: Expr) -> str:
        """Return an expression's text, after writing the lines that it needs."""
        if output not in self._texts:
            for expr in in_order([output], skip=self._texts):
                self._texts[expr] = self._named(expr, *self._spell(expr))
        return self._texts[output][0]

    def _operand(self, expr: Expr, at_least: int) -> str:
        text, precedence = self._texts[expr]
        return text if precedence >= at_least else f"({text})"

    def _spell(self, expr: Expr) -> tuple[str, int]:
        if expr.op == "number":
            return repr(expr.value), _UNARY if expr.value < 0 else _ATOM
        if expr.op == "symbol":
            return expr.value, _ATOM
        if expr.op in _PRECEDENCE:
            level, (left, right) = _PRECEDENCE[expr.op], expr.args
            left_text = self._operand(left, level if level > 1 else 2)
            return f"{left_text} {expr.op} {self._operand(right, max(level + 1, 2))}", level
        if expr.op in ("neg", "~"):
            return f"{'-' if expr.op == 'neg' else '~'}{self._operand(expr.args[0], _ATOM)}", _UNARY
        arguments = ["p"] * (expr.op in _TABLE_READS) + [self._texts[a][0] for a in expr.args]
        return f"{expr.op}({', '.join(arguments)})", _ATOM

    def _named(self, expr: Expr, text: str, precedence: int) -> tuple[str, int]:
        if expr.op == "number" or text.isidentifier():
            return text, precedence
        if expr.op == "symbol" and expr.varying:
            name = text.replace("[", "").removesuffix(", i]")  # x[3, i] is loaded into x3.
        elif (
            len(text) > _LONGEST_INLINE
            or (self._uses[expr] > 1 and expr.op != "symbol")
            or (not expr.varying and expr in self._in_loop and self.weight)
        ):
            prefix = "v" if expr.varying else "c"
            name = f"{prefix}{next(self._counters[prefix])}"
        else:
            return text, precedence
        (self.inside if expr.varying else self.before).append(f"{name} = {text}")
        return name, _ATOM


def write_function(header: str, outputs: Mapping[str, Expr], *, per_particle: bool = True) -> str:
    """Return a function that stores each output in the place that its key names.

    What all particles share is computed before the loop.
    """
    writer = _Writer(outputs)
    for place, output in outputs.items():
        text = writer.text(output)
        if writer.is_used(overwritten := symbol(place, varying=True)):
            writer.text(overwritten)
        (writer.inside if per_particle else writer.before).append(f"{place} = {text}")
    lines = [f"def {header}:", *(f"    {line}" for line in writer.before)]
    if per_particle:
        # A short body is one chain of dependent instructions; several registers overlap it.
        registers = 4 if writer.weight < 150 else 2 if writer.weight < 600 else 1
        lines.append(f"    for i in blocks(count, registers={registers}):")
        lines += [f"        {line}" for line in writer.inside]
    return "\n".join(lines) + "\n"


def write_inline(header: str, outputs: Mapping[str, Expr], cleared: Iterable[str]) -> str:
    """Return a function with no loop, for the guide to call on one state or on a block of them.

    The matrices that are `cleared` first need no line for each of their zeros.
    """
    writer = _Writer(outputs)
    for place, output in outputs.items():
        writer.inside.append(f"{place} = {writer.text(output)}")
    zeros = (f"{name}.set(0.0)" for name in cleared)
    return "\n    ".join([f"def {header}:", *zeros, *writer.before, *writer.inside]) + "\n"


def write_in_order(header: str, statements: Sequence[tuple[str, Expr]]) -> str:
    """Return a function with no loop, and a line for each operation.

    Each statement is its text, followed by an expression's value. They come after all the reads.
    """
    order = in_order(expr for _, expr in statements)
    if len(order) > MAX_OPERATIONS:
        raise UnsupportedError(f"{len(order):,} operations in one stage")
    names: dict[Expr, str] = {}
    lines = [f"def {header}:", "pass"]
    for expr in order:
        arguments = [names[arg] for arg in expr.args]
        if expr.op == "number":
            names[expr] = f"({expr.value!r})"
            continue
        if expr.op == "symbol":
            text = expr.value
        elif expr.op in _PRECEDENCE:
            text = f" {expr.op} ".join(arguments)
        elif expr.op in ("neg", "~"):
            text = {"neg": "-", "~": "~"}[expr.op] + arguments[0]
        else:
            table = ["p"] * (expr.op in _TABLE_READS) + ["p_bar"] * (expr.op == "add_to_table")
            text = f"{expr.op}({', '.join(table + arguments)})"
        names[expr] = f"v{len(names)}"
        lines.append(f"{names[expr]} = {text}")
    return "\n    ".join([*lines, *(text + names[expr] for text, expr in statements)]) + "\n"
