"""Running the course. ``python -m tests.notebooks.execute`` stores its outputs afresh."""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

EXAMPLES = Path(__file__).parents[2] / "examples"
LESSONS = sorted(EXAMPLES.glob("notebooks/*.ipynb"))
SOLUTIONS = sorted(EXAMPLES.glob("solutions/*.ipynb"))
_QUIET = "from hal_cvx._tuning import _progress; _progress._PATIENCE = 1e9"


def execute(path):
    """The notebook with new outputs, and without progress bars."""
    notebook, where = nbformat.read(path, as_version=4), {"metadata": {"path": path.parent}}
    client = NotebookClient(notebook, timeout=120, record_timing=False, resources=where)
    client.on_notebook_start = lambda notebook: client.kc.execute(_QUIET, silent=True)
    return client.execute()


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:] or LESSONS + SOLUTIONS):
        notebook = execute(path)
        notebook.metadata.pop("widgets", None)
        for cell in notebook.cells:
            if "@interact" in cell.source:
                cell.outputs = []  # a stored widget shows an error until its cell is run
        nbformat.write(notebook, path)
