"""A model as plain data, so that a scenario file can hold one that was declared in Python.

Formulas are text in Python's syntax. They are read back by walking their syntax tree, in which only arithmetic and
the functions below are known. Nothing is ever run.
"""

import ast
import keyword
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

import sympy
from sympy.printing.str import StrPrinter

from planktide.models.declaration.inputs import plain_defaults
from planktide.models.declaration.model import Model
from planktide.models.declaration.parts import Control, Parameter, Source, State
from planktide.models.declaration.tracing import TIME, Formula, Names, symbol
from planktide.models.errors import ModelError

Table = dict[str, Any]  # of text, numbers and further tables, as TOML has them

_FUNCTION_NAMES = "exp log sqrt sin cos tanh Abs sign Heaviside Min Max Piecewise Eq Ne ITE"
_FUNCTIONS = {name: getattr(sympy, name) for name in _FUNCTION_NAMES.split()}
_OPERATORS: dict[type[ast.AST], Callable[..., sympy.Basic]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.BitAnd: sympy.And,
    ast.BitOr: sympy.Or,
    ast.Invert: sympy.Not,
    ast.Lt: sympy.Lt,
    ast.LtE: sympy.Le,
    ast.Gt: sympy.Gt,
    ast.GtE: sympy.Ge,
}
_EQUATIONS = ("step", "ode", "benefit", "cost", "terminal", "discharge", "level", "capacity", "share_limit")
_NUMBERS_OR_FORMULAS = {"initial", "threshold", "relative_to", "background", "lower", "upper", "default", "dt"}
_NUMBERS_OR_FORMULAS |= {"depth", "substeps"}
_LARGEST_EXACT_POWER = 64  # of a number; a larger one is taken in floating point, so that it cannot fill the memory


class _Printer(StrPrinter):
    def _print_Float(self, number: sympy.Expr) -> str:
        return repr(float(number))

    _print_Exp1 = _print_Pi = _print_Float

    def _print_Symbol(self, symbol: sympy.Symbol) -> str:
        return f"_{symbol.name}" if keyword.iskeyword(symbol.name) else symbol.name


def model_as_table(model: Model) -> Table:
    text, numbers = _Printer().doprint, plain_defaults(model)

    def default(name: str) -> object:
        return text(model.derived[name]) if name in model.derived else numbers[name]

    def labels(unit: str, meaning: str) -> Table:
        return {"unit": unit, "meaning": meaning}

    table: Table = {"name": model.name, "description": model.description, "steps": int(model.steps)}
    table |= {
        "time_unit": model.time_unit,
        "ode" if model.continuous else "step": list(map(text, model.declared_dynamics)),
    }
    table |= {"benefit": text(model.benefit), "cost": text(model.cost), "terminal": text(model.terminal)}
    table |= {"level_state": model.level_state} if model.level_state else {"level": text(model.level)}
    table |= {"states": {}, "controls": {}, "parameters": {}}
    rules = dict(model.inputs)
    if model.continuous:
        table["dt"] = default("dt")
        del rules["dt"]
    for name in model.states:
        rule = rules.pop(name)
        table["states"][name] = {"initial": default(name), **labels(rule.unit, rule.meaning)}
        if name in model.thresholds:
            table["states"][name]["threshold"] = text(model.thresholds[name])
        if name in model.references:
            table["states"][name]["relative_to"] = text(model.references[name])
        if name in model.drifting:
            table["states"][name]["drifts"] = True
        if name in model.backgrounds:
            table["states"][name]["background"] = text(model.backgrounds[name])
    at_sources = {*model.source.controls, *model.source.inputs} if model.source else set()
    if source := model.source:
        optional = {"depth": source.depth, "capacity": source.capacity, "share_limit": source.share_limit}
        table["sources"] = {
            "loads": dict(source.loads),
            "discharge": list(map(text, source.discharge.values())),
            "cost": text(source.cost),
            **{key: text(formula) for key, formula in optional.items() if formula is not None},
            "settled": source.settled,
            "untreated": dict(source.untreated),
            "substeps": text(source.substeps),
            "decay": {name: text(rate) for name, rate in source.decay.items()},
            "usual": dict(source.usual),
            "controls": {},
            "parameters": {},
        }

    def owner(name: str) -> Table:
        return table["sources"] if name in at_sources else table

    for name, (unit, meaning) in model.control_labels.items():
        rule, _ = rules.pop(f"{name}_min"), rules.pop(f"{name}_max")
        bounds = {"lower": default(f"{name}_min"), "upper": default(f"{name}_max")}
        limits = [float(rule.at_least), float(rule.at_most)]
        kinds = {kind: True for kind, own in (("steady", model.steady), ("integer", model.integers)) if name in own}
        owner(name)["controls"][name] = {**bounds, **labels(unit, meaning), "limits": limits, **kinds}
    for name, rule in rules.items():
        ends = {"at_least": rule.at_least, "above": rule.above, "at_most": rule.at_most}
        finite: Table = {key: float(end) for key, end in ends.items() if math.isfinite(end)}
        if rule.not_below:
            finite["not_below"] = rule.not_below
        if rule.calibrated:
            finite["calibrated"] = rule.calibrated
        owner(name)["parameters"][name] = {"default": default(name), **labels(rule.unit, rule.meaning), **finite}
    return table


def model_from_table(table: Mapping[str, Any]) -> Model:
    """The reverse of `model_as_table`."""

    def arguments(owner: Mapping[str, Any], **groups: type) -> Table:
        declared = {
            group: {name: kind(**_with_formulas(own)) for name, own in owner.get(group, {}).items()}
            for group, kind in groups.items()
        }
        return _with_formulas(owner) | declared

    try:
        whole = arguments(table, states=State, controls=Control, parameters=Parameter)
        if "level_state" in whole:
            whole["level"] = whole.pop("level_state")
        if "sources" in table:
            source = arguments(table["sources"], controls=Control, parameters=Parameter)
            rates = {name: _function([rate]) for name, rate in source.pop("decay", {}).items()}
            whole["sources"] = Source(**source, decay=rates)
        return Model(**whole)
    except (TypeError, AttributeError) as error:
        raise ModelError(f"The [model] table is not a declaration ({error}). Use the one that a run stored.") from error


def _with_formulas(table: Mapping[str, Any]) -> Table:
    """A table in which the text of each formula has become a function for a declaration."""
    converted = dict(table)
    for key, value in table.items():
        if key in _EQUATIONS or (key in _NUMBERS_OR_FORMULAS and isinstance(value, str)):
            converted[key] = _function(value if isinstance(value, list) else [value])
    return converted


def _function(texts: list[str]) -> Formula:
    def function(*groups: Names) -> list[sympy.Basic]:
        symbols = {term.expression.name: term.expression for group in groups for term in group}
        symbols[TIME] = symbol(TIME)
        return [_read(ast.parse(str(text), mode="eval").body, symbols) for text in texts]

    return function


def _read(node: ast.expr, symbols: Mapping[str, sympy.Symbol]) -> sympy.Basic:
    def read(part: ast.expr) -> sympy.Basic:
        return _read(part, symbols)

    match node:
        case ast.Constant(value=bool() | int() | float() as number):
            return sympy.sympify(number, strict=True)
        case ast.Name(id=name) if name.removeprefix("_") in symbols:
            return symbols[name.removeprefix("_")]
        case ast.Tuple(elts=parts):
            return sympy.Tuple(*map(read, parts))
        case ast.UnaryOp(op=sign, operand=part) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)](read(part))
        case ast.BinOp(left=left, op=sign, right=right) | ast.Compare(left=left, ops=[sign], comparators=[right]) if (
            type(sign) in _OPERATORS
        ):
            first, second = read(left), read(right)
            if (
                isinstance(sign, ast.Pow)
                and first.is_number
                and second.is_number
                and abs(second) > _LARGEST_EXACT_POWER
            ):
                first = sympy.Float(first)
            return _OPERATORS[type(sign)](first, second)
        case ast.Call(func=ast.Name(id=name), args=parts, keywords=[]) if name in _FUNCTIONS:
            return _FUNCTIONS[name](*map(read, parts))
    raise ModelError(f"'{ast.unparse(node)}' is not a declared name, arithmetic, or one of {', '.join(_FUNCTIONS)}.")
