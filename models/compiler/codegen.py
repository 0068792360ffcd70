"""Write a model's kernel file: the stepping code and one program, followed by the model's own equations."""

from functools import reduce
from pathlib import Path

import sympy

from planktide.models.compiler.derivatives import (
    WEIGHT,
    Equations,
    Function,
    at_next_step,
    derive,
    needed_ahead,
    numbered,
)
from planktide.models.declaration.model import Model
from planktide.models.declaration.tracing import FUNCTIONS, TIME, symbol
from planktide.models.errors import ModelError

# The files of each program, which follow stepping.py
PROGRAMS = {
    "fbsm": ("fbsm", "second_order", "maximum"),
    "barrier": ("second_order", "barrier"),
    "jacobian": ("jacobian",),
    "sensitivity": ("counts/sensitivity",),
    "kalman": ("counts/kalman",),
    "shocks": ("counts/shocks",),
    "sea": ("reaction", "reaction_adjoint"),
    "year": ("repeating",),
    "sea_barrier": ("second_order", "reaction", "reaction_curvature"),
}

_APPENDIX = """

import numpy as np

from planktide.models.compiler.formulas import formulas
from planktide.models.compiler.kernels.common import inline
from planktide.models.compiler.lanes import load, stack


def cell_constants({inputs}):
    return ({constants},)
"""
# Formulas call only those of NumPy's functions that are among the `OPERATIONS` of `lanes.py`.
_CHAINS = {
    "Add": "add",
    "Mul": "multiply",
    "And": "logical_and",
    "Or": "logical_or",
    "Min": "minimum",
    "Max": "maximum",
}
_CALLS = {"exp": "exp", "log": "log", "sin": "sin", "cos": "cos", "Abs": "absolute", "ITE": "where"}
_CALLS |= {"StrictLessThan": "less", "LessThan": "less_equal", "Equality": "equal", "Unequality": "not_equal"}
_CALLS |= {"StrictGreaterThan": "greater", "GreaterThan": "greater_equal"}
_HYPOTENUSE = "np.sqrt(np.add(np.multiply({0}, {0}), np.multiply({1}, {1})))"
_FORMS = {
    "tanh": "np.subtract(1.0, np.divide(2.0, np.add(np.exp(np.multiply(2.0, {0})), 1.0)))",
    "sign": "np.where(np.greater({0}, 0.0), 1.0, np.where(np.less({0}, 0.0), -1.0, 0.0))",
    "Heaviside": "np.where(np.greater({0}, 0.0), 1.0, np.where(np.less({0}, 0.0), 0.0, 0.5))",
    "Hypotenuse": _HYPOTENUSE,
    "RoundedSign": f"np.divide({{0}}, {_HYPOTENUSE})",
    "Not": "np.equal({0}, 0.0)",
}


def kernel_source(model: Model, program: str, changing: frozenset[str] = frozenset()) -> str:
    """The source of `program` for `model`. It holds no text of the user's: every name in it is numbered."""
    order = 2 if "second_order" in PROGRAMS[program] else 0 if program in ("sensitivity", "kalman") else 1
    equations = derive(model, changing, round_corners=program.endswith("barrier"), order=order)
    sizes = equations.sizes
    rows = equations.changing_rows
    facts = {
        "CONTINUOUS": model.continuous,
        "STEADY": len(model.steady),
        **sizes,
        "CHANGING": len(rows),
        "CHANGING_ROWS": rows,
    }
    source = _joined(facts, ("stepping", *PROGRAMS[program]))

    arguments = [*map(symbol, model.inputs), symbol(TIME), WEIGHT, *map(at_next_step, needed_ahead(model, changing))]
    inputs = dict(zip(arguments, numbered("p", len(arguments)), strict=True))
    source += _APPENDIX.format(
        inputs=", ".join(map(str, inputs.values())),
        constants=", ".join(_code(formula.xreplace(inputs)) for formula in equations.constants),
    )
    source += _accessors(equations)
    counts = {"x": sizes["STATES"], "a": sizes["STATES"], "u": sizes["CONTROLS"], "c": sizes["CONSTANTS"]}
    return source + "".join(_function(name, function, counts) for name, function in equations.functions.items())


def advection_source(states: int) -> str:
    """The source of the program that transports so many states together, in any model."""
    return _joined({"STATES": states}, ("advection",))


def _joined(facts: dict[str, object], files: tuple[str, ...]) -> str:
    """Some of the constants that `equations.py` lists, followed by some files of `kernels`."""
    constants = "".join(f"{name} = {value}\n" for name, value in {"KERNELS": {}, **facts}.items())
    codes = ((Path(__file__).parent / "kernels" / f"{name}.py").read_text(encoding="utf-8") for name in files)
    return "\n\n".join([constants, *codes])


def _accessors(equations: Equations) -> str:
    """The functions that read a step's constants from their table, whose layout `equations.py` describes."""
    sizes, changing, steady = equations.sizes, equations.changing_rows, len(equations.constants)

    def place(row: int) -> str:
        if row in changing:
            return f"{steady + changing.index(row)} + k * {len(changing)}"
        return str(row) if row < steady else f"constants.shape[0] - {sizes['CONSTANTS'] - row}"

    def read(first: int, count: int) -> str:
        if not changing:
            return f"load(constants, {first}, cell, {count})"
        return f"stack(({''.join(f'load(constants, {place(first + i)}, cell, 1), ' for i in range(count))}))"

    returned = {
        "constants_at": read(0, sizes["CONSTANTS"]),
        "bounds_at": f"{read(sizes['LOWER'], sizes['CONTROLS'])}, {read(sizes['UPPER'], sizes['CONTROLS'])}",
        "length_at": read(sizes["SUBSTEP"], 1),
    }
    source = "".join(
        f"\n\n@inline\ndef {name}(constants, k, cell):\n    return {code}\n" for name, code in returned.items()
    )
    moved = f"    c[{sizes['CLOCK']}] = np.add(c[{sizes['CLOCK']}], time[0])\n" if "CLOCK" in sizes else ""
    return source + f"\n\n@formulas(CONSTANTS)\ndef later(np, c, time):\n{moved}    return [c]\n"


def _function(name: str, function: Function, counts: dict[str, int]) -> str:
    """The source of a function, which computes the common terms of its formulas once."""
    lines = [f"{', '.join(map(str, numbered(a, counts[a])))}, = {a}" for a in function.arguments]
    entries = {target: formula for target, formula in function.entries.items() if formula != 0 or not function.adds}
    wanted = [*(formula for group in function.groups for formula in group), *entries.values()]
    shared, formulas = sympy.cse(wanted, sympy.numbered_symbols("_t"))
    lines += [f"{temporary} = {_code(formula)}" for temporary, formula in shared]

    codes = map(_code, formulas)
    results = [f"[{', '.join(next(codes) for _ in group)}]" for group in function.groups]
    for target, formula in entries.items():
        lines.append(f"_e = {next(codes)}")
        if _may_be_infinite_at_zero(formula):
            lines.append('_e = np.where(np.less(np.absolute(_e), float("inf")), _e, 0.0)')
        lines.append(f"{target} = np.add({target}, _e)" if function.adds else f"{target} = _e")
    lines.append(f"return [{', '.join(results)}]")
    heights = ", ".join(str(len(group)) for group in function.groups)
    arguments = ", ".join(["np", *function.arguments, *function.matrices])
    return f"\n\n@formulas({heights})\ndef {name}({arguments}):\n" + "".join(f"    {line}\n" for line in lines)


def _may_be_infinite_at_zero(derivative: sympy.Expr) -> bool:
    """As those of x**0.5 and x**1.5 are. A population that stays at zero cannot move, so they then count as zero."""
    return any(not power.exp.is_Integer for power in derivative.atoms(sympy.Pow))


def _code(formula: sympy.Basic) -> str:
    """`formula` in the few functions that NumPy and `lanes` both have."""
    kind = type(formula).__name__
    if formula.is_Symbol:
        return formula.name
    if formula.is_number:
        if not formula.is_finite or not formula.is_real:
            raise ModelError(f"The equations hold the value {formula}. Look for a division by zero.")
        return repr(float(formula))
    if formula.is_Pow:
        return _power(_code(formula.base), formula.exp)
    if isinstance(formula, sympy.Piecewise):
        return _branches(formula)
    parts = [_code(part) for part in formula.args]
    if kind in _CHAINS:
        return _chain(_CHAINS[kind], parts)
    if kind in _CALLS:
        return f"np.{_CALLS[kind]}({', '.join(parts)})"
    if kind in _FORMS:
        return _FORMS[kind].format(*parts)
    raise ModelError(f"The function {kind} is not supported in a model. Use {FUNCTIONS}.")


def _chain(function: str, parts: list[str]) -> str:
    return reduce(f"np.{function}({{}}, {{}})".format, parts)


def _branches(formula: sympy.Piecewise) -> str:
    *branches, (otherwise, last_condition) = formula.args
    if last_condition != sympy.true:
        raise ModelError(f"{formula} leaves some values undefined. Use numpy.where(condition, a, b).")
    code = _code(otherwise)
    for value, condition in reversed(branches):
        code = f"np.where({_code(condition)}, {_code(value)}, {code})"
    return code


def _power(base: str, exponent: sympy.Expr) -> str:
    """Small whole powers become products and a half becomes a root, which are far quicker than `power`."""
    if exponent.is_number and exponent < 0:
        return f"np.divide(1.0, {_power(base, -exponent)})"
    if exponent.is_number and float(exponent) == 0.5:
        return f"np.sqrt({base})"
    if exponent.is_number and float(exponent) == 0:
        return "1.0"
    if exponent.is_number and float(exponent) in range(1, 9):
        return _chain("multiply", [base] * int(exponent))
    return f"np.power({base}, {_code(exponent)})"
