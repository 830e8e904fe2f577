"""A mkdocs hook that turns the manual's LaTeX into MathML, which browsers draw without a script."""

import html
import logging
import re
from typing import Any

from latex2mathml.converter import convert

# pymdownx.arithmatex finds the formulas, and leaves each in a span or a div of its own.
FORMULA = re.compile(
    r'<(?P<tag>span|div) class="arithmatex">\\[(\[](?P<latex>.*?)\\[)\]]</(?P=tag)>', re.S
)
# latex2mathml does not fail on a command or a "&" that it cannot place. It prints it.
NOT_UNDERSTOOD = re.compile(r"<mi>(\\\w+|&)</mi>")
log = logging.getLogger("mkdocs.hooks.formulas")  # a warning here fails a strict build


def on_page_content(content: str, page: Any, **_: Any) -> str:
    def render(formula: re.Match[str]) -> str:
        tag = formula["tag"]
        latex = html.unescape(formula["latex"])
        mathml = convert(latex, display="block" if tag == "div" else "inline")
        for word in NOT_UNDERSTOOD.findall(mathml):
            log.warning("%s: cannot render %s in the formula %s", page.file.src_uri, word, latex)
        return f'<{tag} class="arithmatex">{mathml}</{tag}>'

    return FORMULA.sub(render, content)
