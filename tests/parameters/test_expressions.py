import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fem_battery import InputError
from fem_battery.parameters.expression import MAX_LENGTH, Expression

X = np.linspace(0.1, 0.9, 5)


def grown(smaller):
    """Formulas, each with its values at X, worked out beside the text and not from it."""
    operators = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power}

    def binary(sign, a, b):
        return f"({a[0]}) {sign} ({b[0]})", operators[sign](a[1], b[1])

    def call(name, a):
        return f"{name}({a[0]})", getattr(np, name)(a[1])

    names = st.sampled_from(["exp", "tanh", "cosh", "log", "sqrt"])
    signs = st.sampled_from(list(operators))
    return st.builds(np.errstate(all="ignore")(binary), signs, smaller, smaller) | st.builds(
        np.errstate(all="ignore")(call), names, smaller
    )


LEAVES = st.just(("x", X)) | st.floats(-9, 9).map(lambda number: (repr(number), number))


@given(st.recursive(LEAVES, grown, max_leaves=8))
def test_any_formula_has_the_value_of_its_arithmetic(formula):
    text, values = formula
    np.testing.assert_array_equal(Expression(text)(X), values + np.zeros_like(X))


@given(st.lists(st.sampled_from([*"x1.+-*/()[],'_ e\0", "**", "exp(", "lambda:", "9" * 400])))
def test_any_text_is_a_formula_or_is_refused(pieces):
    try:
        formula = Expression("".join(pieces))
    except InputError as error:
        assert "formula" in str(error)
    else:
        assert formula(X).shape == X.shape


@pytest.mark.parametrize(
    "text",
    ["exit(7)", "x.real", "[x][0]", "(" * 300 + "x" + ")" * 300, "x+" * MAX_LENGTH + "x"],
    ids=lambda text: text[:10],
)
def test_what_is_not_arithmetic_or_is_past_the_limits_is_refused(text):
    with pytest.raises(InputError):
        Expression(text)
