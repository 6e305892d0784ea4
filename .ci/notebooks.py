"""Run notebooks from top to bottom. With `--save`, keep their outputs."""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

for name in (argument for argument in sys.argv[1:] if argument != "--save"):
    notebook = nbformat.read(name, as_version=4)
    NotebookClient(notebook, timeout=600, record_timing=False).execute()
    if "--save" in sys.argv:
        nbformat.write(notebook, name)
    print(f"{Path(name).name} ran", flush=True)
