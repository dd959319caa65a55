"""A Markdown extension that turns LaTeX into MathML, which browsers draw without a script."""

import html
import re

from latex2mathml.converter import convert
from markdown import Extension, Markdown
from markdown.postprocessors import Postprocessor

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


def _as_mathml(match: re.Match[str]) -> str:
    latex = html.unescape(match[2]).strip()
    mathml = convert(latex, display="block" if match[1] == "div" else "inline")
    if unknown := re.search(r">(\\\w+)<", mathml):
        raise ValueError(f"{unknown[1]} is not known, in the formula {latex}")
    return f'<{match[1]} class="formula">{mathml}</{match[1]}>'


class _ToMathML(Postprocessor):
    def run(self, text: str) -> str:
        return _FORMULA.sub(_as_mathml, text)


class Formulas(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        md.postprocessors.register(_ToMathML(md), "formulas", 0)


makeExtension = Formulas
