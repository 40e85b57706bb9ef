"""A MkDocs hook that turns `math` blocks into MathML, which browsers draw with no script."""

import re

from latex2mathml.converter import convert


def on_page_markdown(markdown: str, **_: object) -> str:
    def typeset(block: re.Match[str]) -> str:
        return f'\n<div class="formula">{convert(block[1], display="block")}</div>\n'

    return re.sub(r"```math\n(.*?)\n```", typeset, markdown, flags=re.DOTALL)
