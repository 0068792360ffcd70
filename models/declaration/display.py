"""A model as a piece of a web page, for notebooks: its equations in MathML, and a table of its inputs."""

from __future__ import annotations

from collections.abc import Iterable
from html import escape
from typing import TYPE_CHECKING

import sympy
from sympy.printing.mathml import MathMLPresentationPrinter

if TYPE_CHECKING:
    from xml.dom.minidom import Element


class _Printer(MathMLPresentationPrinter):
    """SymPy's own takes a name apart into subscripts and Greek letters, and so shows one that cannot be set."""

    def _print_Symbol(self, symbol: sympy.Symbol, style: str = "plain") -> Element:
        return self._element("mi", symbol.name)

    def _print_Float(self, number: sympy.Float) -> Element:
        return self._element("mn", f"{float(number):.10g}")

    def _element(self, tag: str, text: str) -> Element:
        element = self.dom.createElement(tag)
        element.appendChild(self.dom.createTextNode(text))
        return element


def equation(name: str, formula: sympy.Expr) -> tuple[str, str]:
    right = _Printer({"mul_symbol": "dot"}).doprint(formula)
    return escape(name), f'<math displaystyle="true"><mo>=</mo>{right}</math>'


def page(title: str, paragraphs: Iterable[str], equations: Iterable[tuple[str, str]], table: list[list[str]]) -> str:
    """All but the `equations` is plain text. The first row of the `table` is its header."""
    left = ' style="text-align: left"'
    header, *rows = table
    lines = [f"<h4>{escape(title)}</h4>", *(f"<p>{escape(text)}</p>" for text in paragraphs if text)]
    lines += [
        "<table>",
        *(f"<tr><td>{name}</td><td{left}>{formula}</td></tr>" for name, formula in equations),
        "</table>",
    ]
    lines += ["<table>", "<tr>" + "".join(f"<th{left}>{escape(text)}</th>" for text in header) + "</tr>"]
    lines += ["<tr>" + "".join(f"<td{left}>{escape(text)}</td>" for text in row) + "</tr>" for row in rows]
    return "\n".join(['<div style="overflow-x: auto">', *lines, "</table>", "</div>"])
