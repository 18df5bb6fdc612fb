"""Makes a page of each notebook, with the outputs that ``make notebooks`` saved in it."""

import base64
import html
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

_FOLDER = Path(__file__).parents[2] / "notebooks"


def _output(output: dict) -> str:
    data = {kind: "".join(text) for kind, text in output.get("data", {}).items()}
    if "image/png" in data:
        source = base64.b64encode(base64.b64decode(data["image/png"])).decode()  # on one line
        return f'<img src="data:image/png;base64,{source}" alt="The figure that the code draws">'
    if "text/html" in data:
        plain = re.sub(r"<style.*?</style>", "", data["text/html"], flags=re.S)
        return re.sub(r"<(table|tr)\b[^>]*>", r"<\1>", plain)
    text = data.get("text/plain") or "".join(output["text"])
    return f"<pre><code>{html.escape(text.rstrip())}</code></pre>"


def _parts(path: Path) -> Iterator[str]:
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        source = "".join(cell["source"])
        if cell["cell_type"] == "markdown":
            yield source.replace(".ipynb)", ".md)")
        else:
            yield f"```py\n{source}\n```"  # a block of "python" would be run again
            yield from (f'<div class="output">{_output(x)}</div>' for x in cell["outputs"])


def on_files(files: Files, config: Any) -> Files:
    for path in sorted(_FOLDER.glob("*.ipynb")):
        content = "\n\n".join(_parts(path))
        files.append(File.generated(config, f"notebooks/{path.stem}.md", content=content))
    return files
