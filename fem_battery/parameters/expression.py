"""Formulas in x from users' files. They are parsed and interpreted, never executed."""

import ast
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, fields

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fem_battery.support.errors import InputError, suggest

MAX_LENGTH = 20_000
MAX_DEPTH = 200
_TOO_DEEP = f"the formula is nested deeper than the limit of {MAX_DEPTH} operations."

_OPERATORS: dict[type, Callable] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_FUNCTIONS: dict[str, Callable] = {
    name: getattr(np, name) for name in ("exp", "log", "log10", "sqrt", "sinh", "cosh", "tanh")
}


@dataclass(frozen=True)
class Expression:
    """A formula in ``x`` of numbers, + - * / **, exp, log, log10, sqrt, sinh, cosh and tanh."""

    text: str
    _evaluate: Callable = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        if len(self.text) > MAX_LENGTH:
            raise InputError(f"the formula is longer than the limit of {MAX_LENGTH} characters.")
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(" ".join(self.text.split()), mode="eval")
        except SyntaxError as error:
            near = (error.text or "")[max((error.offset or 0) - 30, 0) :][:60]
            raise InputError(f"cannot read the formula at {near!r}: {error.msg}.") from None
        except ValueError:
            raise InputError(f"cannot read the formula {self.text[:60]!r}.") from None
        except (RecursionError, MemoryError):  # the parser's own stack is full
            raise InputError(_TOO_DEEP) from None
        if "#" in self.text:
            raise InputError("a formula cannot hold a comment ('#').")
        object.__setattr__(self, "_evaluate", _interpret(tree.body, 0))

    def __call__(self, x: ArrayLike) -> NDArray[np.float64]:
        points = np.asarray(x, dtype=float)
        with np.errstate(all="ignore"):
            return self._evaluate(points) + np.zeros_like(points)

    def __reduce__(self) -> tuple:
        return type(self), tuple(getattr(self, each.name) for each in fields(self) if each.init)


def _interpret(node: ast.expr, depth: int) -> Callable:
    """The function of x that a syntax tree stands for."""
    if depth > MAX_DEPTH:
        raise InputError(_TOO_DEEP)
    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            number = float(value) if abs(value) < 1e308 else np.inf
            return lambda x: number
        case ast.Name(id="x"):
            return lambda x: x
        case ast.Name(id=name):
            raise InputError(f"the formula uses {name!r}, but its only variable is x.")
        case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
            sign, inner = _OPERATORS[type(op)], _interpret(operand, depth + 1)
            return lambda x: sign(inner(x))
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            operator = _OPERATORS[type(op)]
            first, second = _interpret(left, depth + 1), _interpret(right, depth + 1)
            return lambda x: operator(first(x), second(x))
        case ast.BinOp(op=ast.BitXor()):
            raise InputError("the formula uses ^; write powers as **.")
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]):
            if name not in _FUNCTIONS:
                raise InputError(f"the formula calls {name!r}. {suggest(name, _FUNCTIONS)}")
            function, inner = _FUNCTIONS[name], _interpret(argument, depth + 1)
            return lambda x: function(inner(x))
    raise InputError(
        f"the formula may hold only numbers, x, + - * / ** and {', '.join(_FUNCTIONS)}; "
        f"found something else at character {node.col_offset + 1}."
    )
