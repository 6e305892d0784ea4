"""Run notebooks from top to bottom. With `--save`, keep their outputs."""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

for name in (argument for argument in sys.argv[1:] if argument != "--save"):
    notebook = nbformat.read(name, as_version=4)
    NotebookClient(notebook, timeout=600, record_timing=False).execute()
    if "--save" in sys.argv:
        for cell in (cell for cell in notebook.cells if "outputs" in cell):
            # The lines that show what is being compiled wipe themselves, and are not kept.
            cell.outputs = [out for out in cell.outputs if not out.get("text", "").startswith("\r")]
        nbformat.write(notebook, name)
    print(f"{Path(name).name} ran", flush=True)
