"""Sections of blocks and pictures as HTML. Every text passes through `html.escape` on its way."""

import base64
import html
import io
import re
from collections.abc import Sequence
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from agp_jax.posterior.display import Block, as_html, one_line
from agp_jax.posterior.plots.style import is_blank, layout

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
# The reader has no Python, so pointers to methods and advice in code are removed.
_POINTER = re.compile(r"(: see|\. See) posterior_\.\w+\(\)\.$")
_CODE = re.compile(r" \(`[^`]+`\)")
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff; margin: 0; }
main { max-width: 60rem; margin: auto; padding: 1rem 1rem 3rem; }
h1 { font-size: 1.6rem; line-height: 1.25; }
h2 { font-size: 1.3rem; margin-top: 2.2rem; border-bottom: 1px solid #ccc; }
h3 { font-size: 1rem; margin: 1.3rem 0 0.4rem; }
h1, h2, h3, p, a, td, figcaption { overflow-wrap: anywhere; }
p { max-width: 46rem; margin: 0.5rem 0; }
nav { display: flex; flex-wrap: wrap; gap: 0.2rem 1.2rem; }
a { color: #005a8c; }
table { border-collapse: collapse; font-size: 0.9rem; }
th, td { padding: 0.2rem 0.9rem 0.2rem 0; text-align: left; border-bottom: 1px solid #e2e2e2; }
td { font-variant-numeric: tabular-nums; min-width: 3.4em; }
.pictures { display: grid; gap: 1rem 2rem; margin: 1rem 0;
  grid-template-columns: repeat(auto-fill, minmax(min(22rem, 100%), 1fr)); }
figure { margin: 0; break-inside: avoid; }
img { width: 100%; height: auto; }
figcaption { font-size: 0.85rem; color: #555; }
.warning { background: #fff4e8; border-left: 4px solid #d55e00; padding: 0.1rem 1rem 0.5rem; }
.warning h3 { margin-top: 0.6rem; }
@media (max-width: 30rem) { table { font-size: 0.8rem; } th, td { padding-right: 0.4rem; } }
@media print {
  body { font-size: 10pt; }
  main { padding: 0; }
  nav { display: none; }
  h2, h3 { break-after: avoid; }
  p, tr { break-inside: avoid; }
  .pictures { display: block; }
  figure { display: inline-block; width: 48%; margin: 0 2% 0.6rem 0; vertical-align: top; }
}
"""


class Picture(NamedTuple):
    ax: Axes
    caption: str


class Warned(NamedTuple):
    block: Block


Item = Block | Warned | list[Picture]


def new_axes() -> Axes:
    """Axes that pyplot knows nothing of, so that no window opens and none must be closed."""
    # The figure is small enough that its text can be read at a phone's width.
    return Figure(figsize=(4.6, 3.4), layout=layout()).add_subplot()


def page(title: str, sections: dict[str, Sequence[Item]]) -> str:
    """A section, a block or a picture with nothing in it is left out."""
    bodies = {name: "".join(map(_item, items)) for name, items in sections.items()}
    shown = [
        (f"part-{i}", _text(name), body) for i, (name, body) in enumerate(bodies.items()) if body
    ]
    links = "".join(f'<a href="#{key}">{name}</a>' for key, name, _ in shown[1:])
    parts = (
        f'<section id="{key}"><h2>{name}</h2>\n{body}</section>\n' for key, name, body in shown
    )
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{_text(title)}</title><style>{_STYLE}</style></head>\n"
        f"<body><main><h1>{_text(title)}</h1><nav>{links}</nav>\n{''.join(parts)}"
        "</main></body></html>\n"
    )


def _item(item: Item) -> str:
    if isinstance(item, list):
        pictures = "".join(_picture(each) for each in item if not is_blank(each.ax))
        return pictures and f'<div class="pictures">{pictures}</div>\n'
    if isinstance(item, Warned):
        inside = _item(item.block)
        return inside and f'<div class="warning">{inside}</div>\n'
    if item.is_empty:
        return ""
    sentences = [_CODE.sub("", _POINTER.sub(".", one_line(each))) for each in item.sentences]
    return as_html(item._replace(sentences=sentences), "h3") + "\n"


def _picture(picture: Picture) -> str:
    stream, figure, caption = io.BytesIO(), picture.ax.get_figure(root=True), _text(picture.caption)
    assert figure is not None
    figure.savefig(stream, format="png", dpi=180)
    source = f"data:image/png;base64,{base64.b64encode(stream.getvalue()).decode()}"
    described = _text(picture.ax.get_title("left")) or caption
    image = f'<img alt="{described}" src="{source}">'
    return f"<figure>{image}<figcaption>{caption}</figcaption></figure>"


def _text(text: str) -> str:
    return html.escape(one_line(text))
