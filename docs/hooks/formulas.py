"""Typesets each ``math`` block as MathML, which browsers draw with no script and no network."""

import re
from typing import Any

from latex2mathml.converter import convert

_BLOCK = re.compile(r"^```math\n(.*?)^```$", re.S | re.M)


def on_page_markdown(markdown: str, **_: Any) -> str:
    def typeset(match: re.Match) -> str:
        return f'<div class="formula">{convert(match[1].strip(), display="block")}</div>'

    return _BLOCK.sub(typeset, markdown)
