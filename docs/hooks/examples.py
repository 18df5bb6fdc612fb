"""Has markdown-exec run every Python block of a page, and show its result as a notebook would.

The blocks of a page share their variables. A block that ends in an assignment shows nothing, and
one marked ``hidden`` shows only its result. A figure takes its description from ``alt="..."``.
"""

import ast
import base64
import contextlib
import html
import io
import logging
import re
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

_BLOCK = re.compile(r"^```python\b(.*?)\n(.*?)^```$", re.S | re.M)
_FOLDER = tempfile.TemporaryDirectory()  # for the files that examples write
_DPI = 144
_HARMLESS = (
    "PyTensor could not link to a BLAS|.*enable_iterative_imputer|overflow encountered in dot"
)


def _number(x: float) -> str:
    return f"{x:,.0f}" if abs(x) >= 1000 else f"{x:.3g}" if abs(x) < 10 else f"{x:.4g}"


def _as_html(value: object) -> str:
    if isinstance(value, pd.Series):
        value = value.to_frame(value.name or "")
    if isinstance(value, pd.DataFrame):
        table = pd.DataFrame(value)
        has_labels = table.index.name or not table.index.equals(pd.RangeIndex(len(table)))
        table = table.rename_axis(index=None).rename_axis(columns=table.index.name)
        text = table.to_html(index=bool(has_labels), float_format=_number)
        return re.sub(r"<(table|tr)\b[^>]*>", r"<\1>", text)  # the theme styles plain tables
    if hasattr(value, "_repr_html_"):
        return value._repr_html_()
    with np.printoptions(precision=3):
        return f"<pre><code>{html.escape(str(value).strip())}</code></pre>"


def _picture(description: str) -> str:
    figure, file = plt.gcf(), io.BytesIO()
    figure.savefig(file, dpi=_DPI)
    plt.close("all")
    source = "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()
    width = round(96 * figure.get_figwidth())
    return f'<img src="{source}" width="{width}" alt="{html.escape(description)}">'


def run(code: str, names: dict[str, Any], options: str) -> str:
    """A warning fails the build, unless the block is marked ``warns``. It is then shown."""
    tree, printed, value = ast.parse(code), io.StringIO(), None
    last = tree.body.pop().value if isinstance(tree.body[-1], ast.Expr) else None
    names["print"] = print  # markdown-exec's own would put the text into the page as HTML
    logging.getLogger("pymc").setLevel(logging.ERROR)
    with warnings.catch_warnings(record=True) as caught, contextlib.redirect_stdout(printed):
        warnings.simplefilter("ignore")  # such as other packages' deprecations
        for category in (UserWarning, RuntimeWarning):
            warnings.simplefilter("always", category)
        warnings.filterwarnings("ignore", _HARMLESS)
        exec(compile(tree, "example", "exec"), names)
        if last is not None:
            value = eval(compile(ast.Expression(last), "example", "eval"), names)
        if plt.get_fignums():
            parts = [_picture("".join(re.findall(r'alt="(.*?)"', options)))]
        else:
            shown = printed.getvalue() if value is None else value
            parts = [_as_html(shown)] if str(shown) else []
    notices = [f"{x.category.__name__}: {x.message}" for x in caught]
    if notices and "warns" not in options.split():
        raise RuntimeError(f"The example gave warnings: {notices}")
    parts += [f'<p class="notice">{html.escape(x)}</p>' for x in notices]
    return f'<div class="output">{"".join(parts)}</div>' if parts else ""


def on_startup(**_: Any) -> None:
    sys.path.insert(0, str(Path(__file__).parents[2]))
    plt.switch_backend("Agg")


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    settings = f'exec="on" html="on" session="{page.file.src_uri}" workdir="{_FOLDER.name}"'

    def executed(match: re.Match) -> str:
        options, code = match.groups()
        source = "" if "hidden" in options.split() else f"```python\n{code}```\n\n"
        call = f"print(run({code!r}, globals(), {options!r}))"
        return f"{source}```python {settings}\nfrom docs.hooks.examples import run\n{call}\n```"

    return _BLOCK.sub(executed, markdown)
