"""Write a model's kernel file: the stepping code and one program, followed by the model's own equations."""

from functools import reduce
from pathlib import Path

import sympy

from planktide.models.declaration import Model
from planktide.models.errors import ModelError
from planktide.models.solvers.kernels.derivatives import WEIGHT, derive, numbered
from planktide.models.tracing import FUNCTIONS, symbol

_APPENDIX = """

from planktide.models.solvers.kernels.lanes import cos, exp, log, power, sin, sqrt, stack, unstack

{settings}


def cell_constants({inputs}):
    from numpy import absolute, cos, exp, log, maximum, minimum, power, sin, sqrt, where
    return ({constants},)
"""
_FUNCTION = """

@inline
def {name}({arguments}):
    {body}
    return {results}
"""
_CALLS = {"exp": "exp", "log": "log", "sin": "sin", "cos": "cos", "Abs": "absolute"}
_CHAINS = {"Add": "({} + {})", "Mul": "({} * {})", "And": "({} & {})", "Or": "({} | {})"}
_CHAINS |= {"Min": "minimum({}, {})", "Max": "maximum({}, {})"}
_FORMS = {
    "tanh": "(1.0 - 2.0 / (exp(2.0 * {0}) + 1.0))",
    "sign": "where({0} > 0.0, 1.0, where({0} < 0.0, -1.0, 0.0))",
    "Heaviside": "where({0} > 0.0, 1.0, where({0} < 0.0, 0.0, 0.5))",
    "Not": "({0} == 0.0)",
    "ITE": "where({0}, {1}, {2})",
}


def kernel_source(model: Model, program: str) -> str:
    """The source of `program` for `model`. It holds no text of the user's: every name in it is numbered."""
    equations = derive(model)
    counts = {"x": len(model.states), "a": len(model.states), "u": len(model.controls), "c": len(equations.constants)}
    settings = {
        "CONTINUOUS": model.continuous,
        "STATES": counts["x"],
        "CONTROLS": counts["u"],
        "CONSTANTS": counts["c"],
    }
    inputs = dict(zip([*map(symbol, model.inputs), WEIGHT], numbered("p", len(model.inputs) + 1), strict=True))
    parts = [Path(__file__).with_name(f"{name}.py").read_text(encoding="utf-8") for name in ("stepping", program)]
    source = "\n\n".join(parts) + _APPENDIX.format(
        settings="\n".join(f"{name} = {value}" for name, value in (settings | equations.sections).items()),
        inputs=", ".join(map(str, inputs.values())),
        constants=", ".join(_code(formula.xreplace(inputs)) for formula in equations.constants),
    )
    for name, (arguments, groups) in equations.functions.items():
        source += _function(name, {letter: counts[letter] for letter in arguments}, groups)
    return source


def _function(name: str, arguments: dict[str, int], groups: list[list[sympy.Expr]]) -> str:
    """A function that returns one value for each group of formulas, and computes their common terms once."""
    lines = [f"{', '.join(map(str, numbered(a, count)))}, = unstack({a})" for a, count in arguments.items()]
    shared, formulas = sympy.cse([f for group in groups for f in group], sympy.numbered_symbols("_t"))
    lines += [f"{temporary} = {_code(formula)}" for temporary, formula in shared]
    remaining = iter(formulas)
    results = [f"stack(({', '.join(_code(next(remaining)) for _ in group)},))" for group in groups]
    return _FUNCTION.format(
        name=name, arguments=", ".join(arguments), body="\n    ".join(lines), results=", ".join(results)
    )


def _code(formula: sympy.Basic) -> str:
    """`formula` in the few functions that NumPy and `lanes` both have."""
    kind = type(formula).__name__
    if formula.is_Symbol:
        return formula.name
    if formula.is_number:
        if not formula.is_finite or not formula.is_real:
            raise ModelError(f"The equations hold the value {formula}. Look for a division by zero.")
        return f"({float(formula)!r})"
    if formula.is_Pow:
        return _power(_code(formula.base), formula.exp)
    if isinstance(formula, sympy.Piecewise):
        return _branches(formula)
    parts = [_code(part) for part in formula.args]
    if formula.is_Relational:
        return f"({parts[0]} {formula.rel_op} {parts[1]})"
    if kind in _CHAINS:
        return reduce(_CHAINS[kind].format, parts)
    if kind in _CALLS:
        return f"{_CALLS[kind]}({parts[0]})"
    if kind in _FORMS:
        return _FORMS[kind].format(*parts)
    raise ModelError(f"The function {kind} is not supported in a model. Use {FUNCTIONS}.")


def _branches(formula: sympy.Piecewise) -> str:
    *branches, (otherwise, last_condition) = formula.args
    if last_condition != sympy.true:
        raise ModelError(f"{formula} leaves some values undefined. Use numpy.where(condition, a, b).")
    code = _code(otherwise)
    for value, condition in reversed(branches):
        code = f"where({_code(condition)}, {_code(value)}, {code})"
    return code


def _power(base: str, exponent: sympy.Expr) -> str:
    """Small whole powers become products and a half becomes a root, which are far quicker than `power`."""
    if exponent.is_number and exponent < 0:
        return f"(1.0 / {_power(base, -exponent)})"
    if exponent.is_number and float(exponent) == 0.5:
        return f"sqrt({base})"
    if exponent.is_number and float(exponent) in range(1, 9):
        return f"({' * '.join([base] * int(exponent))})"
    return f"power({base}, {_code(exponent)})"
