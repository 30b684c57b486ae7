import functools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bss_hpc.core.expression import MAX_LENGTH, MAX_NESTING, parse_formula
from bss_hpc.simulators.formula import BLOCK, Formula

POINTS = np.array([[2.0, 3.0], [0.5, -1.25], [-4.0, 0.75]])
NUMPY = {name: getattr(np, name) for name in ("sqrt", "exp", "log", "sin", "cos", "tan", "abs")} | {
    "min": lambda *terms: functools.reduce(np.minimum, terms),
    "max": lambda *terms: functools.reduce(np.maximum, terms),
}


def outputs(text, points=POINTS):
    return Formula(text, ["x", "y"]).evaluate(points).outputs["output"]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x**2", -4),
        ("x**y**x", 512),
        ("x**-2", 0.25),
        ("12 / x / y - 1 - 1", 0),
        ("7 % x + 7 // x", 4),
        ("(x < y) + (x < y)", 2),
        ("-(x < y)", -1),
        ("1 < x <= 2 < y", 1),
        ("1 < y < x", 0),
        ("where(x > y, sqrt(-x), cos(pi))", -1),
        ("min(y, 5, x) * max(x, y)", 6),
        ("\n  a = x + y  # a sum\r\n\n  a = a * (2 +\n 1)\n  a\n", 15),
        ("lambda = 2; yield = .5e1; lambda * yield", 10),
    ],
)
def test_values(text, value):
    assert outputs(text)[0] == value


@pytest.mark.parametrize(
    "call",
    [
        *(f"{name}(x)" for name in ("log10", "log2", "asin", "acos", "atan", "erf")),
        *(f"{name}(y)" for name in ("sinh", "cosh", "tanh", "floor", "ceil", "sign")),
        *("atan2(x, y)", "hypot(x, y)", "atan2(1, 2) * erf(1)"),
    ],
)
def test_the_usual_functions(call):
    expected = eval(call, vars(math) | {"x": 0.5, "y": -1.25, "sign": lambda v: v / abs(v)})
    assert outputs(call)[1] == pytest.approx(expected, rel=1e-14)


def test_a_name_may_be_that_of_a_function():
    program = parse_formula("floor = sign\nfloor * erf", ["sign", "erf"])
    assert program == [
        ("load", "sign"),
        ("store", "floor"),
        ("load", "floor"),
        ("load", "erf"),
        ("*", 2),
    ]
    assert Formula("sign(sign)", ["sign"]).trial(np.array([-3.0])).outputs["output"] == -1


def expressions(inner):
    return st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from(["+", "-", "*", "/"]), inner),
        st.builds("({})**{}".format, inner, st.sampled_from(["2", "-1", "y", "0.5"])),
        st.builds("{}({})".format, st.sampled_from(["-", "", "sqrt", "log", "cos", "abs"]), inner),
        st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), inner, inner),
    )


@given(st.recursive(st.sampled_from(["x", "y", "(x * 1.5)"]), expressions, max_leaves=12))
def test_any_expression_agrees_with_python(text):
    with np.errstate(all="ignore"):
        expected = eval(text, NUMPY | {"x": POINTS[:, 0], "y": POINTS[:, 1]})
    np.testing.assert_allclose(outputs(text), np.where(np.isinf(expected), np.nan, expected))


WORDS = [*"xy()+-*/,=<.9e\n#;'[ ", "**", "min(", "where(", "pi", "a =", "__import__", "²"]


@given(st.lists(st.sampled_from(WORDS), max_size=12).map("".join) | st.text(max_size=20))
def test_any_text_is_a_formula_or_is_refused_with_its_line(text):
    try:
        formula = Formula(text, ["x", "y"])
    except ValueError as error:
        assert str(error).startswith("line ")
    else:
        evaluation = formula.evaluate(POINTS)
        assert set(np.flatnonzero(~np.isfinite(evaluation.outputs["output"]))) == set(
            evaluation.failures
        )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').getcwd()", "unknown function"),
        ("x.__class__", "expected an operator"),
        ("[x for x in y]", "not 'for'"),
        ("9**9**9", "too large"),
        ("x^2", r"write a power as \*\*"),
        ("1,5 * x", "decimals with a point"),
        ("a = 1\nsqr(x)", "line 2 .*did you mean 'sqrt'"),
        *((f"{name}(x)", "choose from") for name in ("asinh", "erfc", "sind", "log1p", "cot")),
        ("ln(x)", "log for the natural"),
        ("LOG(x)", "log for the natural logarithm, or log10"),
        ("lg(x)", "log10 or log2"),
        ("pow(x, 2)", r"a\*\*b"),
        ("arctan(x)", "write atan$"),
        ("sqtr(x)", "did you mean 'sqrt'"),
        ("phi", "choose from"),
        ("atan2(x)", "takes 2 arguments"),
        ("X", "did you mean 'x'"),
        ("x = 1\nx", "is an input"),
        ("a = x", "last line"),
        ("x\n- y", "only the last line"),
        ("min(x)", "two or more"),
        ("sin(x, y)", "takes 1 argument"),
        ("(x", r"'\)'"),
        ("(" * 5000 + "x" + ")" * 5000, f"more than {MAX_NESTING} deep"),
        ("-" * 5000 + "x", "deep"),
        ("x**" * 5000 + "x", "deep"),
        ("abs(" * 5000 + "x", "deep"),
        ("x+" * MAX_LENGTH + "x", "longer than 100,000"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(text, message):
    with pytest.raises(ValueError, match=message):
        outputs(text)


def test_the_limits_themselves_work():
    assert outputs("abs(" * MAX_NESTING + "x" + ")" * MAX_NESTING)[0] == 2
    assert outputs("+x" * (MAX_LENGTH // 2))[0] == MAX_LENGTH


def test_an_output_that_is_not_finite_is_a_failed_call():
    evaluation = Formula("sqrt(x) / (y - 3)", ["x", "y"]).evaluate(POINTS)
    assert np.isnan(evaluation.outputs["output"]).tolist() == [True, False, True]
    assert "infinite" in evaluation.failures[0].message and "NaN" in evaluation.failures[2].message


def test_a_point_has_the_same_bits_in_any_batch():
    text = "exp(x) * sin(y) + x**y + log(y)**3 + tan(x)**0.5"
    text += "+ atan2(x, 2) * hypot(x, y) + log10(x) * sinh(y) + asin(x / 2) * erf(y) * tanh(x)"
    points = np.random.default_rng(1).uniform(0.1, 1.5, (BLOCK + 100, 2))
    alone = [outputs(text, point[None])[0] for point in points[-200:]]
    np.testing.assert_array_equal(outputs(text, points)[-200:], alone)


def test_the_fingerprint_follows_the_meaning():
    first, spaced, other = (Formula(text, ["x", "y"]) for text in ("2*x", "2.0 * x # a", "3*x"))
    assert first.fingerprint == spaced.fingerprint != other.fingerprint
    assert first.seen == {"x"}
