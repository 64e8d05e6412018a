"""Run the tutorial's notebook. With `--write`, first make it anew from the tutorial's page."""

import re
import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat

page, stored = Path("docs/tutorial.md"), Path("docs/tutorial.ipynb")
parts = [
    part.strip() for part in re.split(r"^```(?:python)?\n", page.read_text("utf-8"), flags=re.M)
]
kinds = (nbformat.v4.new_markdown_cell, nbformat.v4.new_code_cell)
cells = [kinds[n % 2](part, id=f"cell-{n}") for n, part in enumerate(parts) if part]
if "--write" in sys.argv:
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    nbformat.write(nbformat.v4.new_notebook(cells=cells, metadata={"kernelspec": kernel}), stored)

notebook = nbformat.read(stored, as_version=4)
if [cell.source for cell in notebook.cells] != [cell.source for cell in cells]:
    sys.exit(f"{stored} differs from {page}: run this script with --write.")
with tempfile.TemporaryDirectory() as folder:
    nbclient.execute(notebook, cwd=folder)
outputs = str([cell.get("outputs") for cell in notebook.cells])
if not re.search(r"level \d - \d.*?(\d+)/\1", outputs):
    sys.exit("The driver's progress bars did not reach the notebook.")
if "MLSRKWarning" in outputs:
    sys.exit("The tutorial gave a warning.")
print("The tutorial ran.")
