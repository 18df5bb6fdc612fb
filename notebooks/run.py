"""Run the notebooks.

python notebooks/run.py [name ...]     execute them and save their outputs
python notebooks/run.py --quick        execute them with few draws, and save nothing
python notebooks/run.py --demo         run the quickstart's code as a script
"""

import argparse
import json
import os
import sys
import tempfile
import time
from pathlib import Path

HERE = Path(__file__).parent
QUICKSTART = HERE / "01_quickstart.ipynb"


def demo() -> None:
    os.environ.setdefault("MPLBACKEND", "Agg")
    names = {"__name__": "__main__"}
    for cell in json.loads(QUICKSTART.read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)


def execute(path: Path, save: bool) -> None:
    import nbformat
    from nbclient import NotebookClient

    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        resources = {"metadata": {"path": folder}}
        NotebookClient(notebook, timeout=1800, resources=resources, record_timing=False).execute()
    # Logs, warnings and progress bars hold local paths and teach nothing: show them, but save none.
    for cell in notebook.cells:
        if cell.cell_type == "code":
            logs = [out for out in cell.outputs if out.get("name") == "stderr"]
            cell.outputs = [out for out in cell.outputs if out not in logs and not is_bar(out)]
            if save:
                sys.stderr.writelines(out.text for out in logs)
    notebook.metadata.pop("widgets", None)
    if save:
        nbformat.write(notebook, path)


def is_bar(output: dict) -> bool:
    data = output.get("data", {})
    return any("widget" in kind for kind in data) or data.get("text/html", "").startswith("<pre")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", help="the start of a notebook's file name")
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--demo", action="store_true")
    options = parser.parse_args()
    if options.quick:
        os.environ["PYMC_XBX_QUICK"] = "1"
    if options.demo:
        return demo()
    os.environ.pop("MPLBACKEND", None)  # any but Jupyter's own would leave the figures out
    if folder := os.environ.get("PYMC_XBX_DATA"):
        os.environ["PYMC_XBX_DATA"] = str(Path(folder).resolve())
    for path in sorted(HERE.glob("*.ipynb")):
        if path.name.startswith(tuple(options.names) or ""):
            began = time.perf_counter()
            execute(path, save=not options.quick)
            print(f"{path.name}: {time.perf_counter() - began:.0f} s", flush=True)


if __name__ == "__main__":
    main()
