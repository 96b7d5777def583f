"""Execute the notebooks, and fail if any cell does.

python tools/run_notebooks.py [--save | --quick] [notebook ...]
"""

import argparse
import os
import time
from pathlib import Path

import nbclient
import nbformat
from quick_compiler import quick_flags

FOLDER = Path(__file__).parents[1] / "notebooks"
MANY_SAMPLES = "1_", "3_", "5_", "6_"  # These take longer to run unoptimised than to optimise.


def run(path, save, flags):
    notebook, start = nbformat.read(path, as_version=4), time.perf_counter()
    quick = {"XLA_FLAGS": flags} if flags and not path.name.startswith(MANY_SAMPLES) else {}
    nbclient.NotebookClient(notebook, timeout=600, record_timing=False).execute(
        env=os.environ | quick
    )
    if save:
        for cell in notebook.cells:  # A library's warning names the machine's own paths.
            cell.get("outputs", [])[:] = [
                o for o in cell.get("outputs", []) if o.get("name") != "stderr"
            ]
        nbformat.write(notebook, path)
    return f"{path.name}: {time.perf_counter() - start:.0f} s"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    how = parser.add_mutually_exclusive_group()
    how.add_argument("--save", action="store_true", help="write the new outputs back")
    how.add_argument("--quick", action="store_true", help="leave machine code unoptimised")
    parser.add_argument("notebooks", nargs="*", type=Path, default=sorted(FOLDER.glob("*.ipynb")))
    options = parser.parse_args()
    flags = quick_flags() if options.quick else None
    for path in options.notebooks:
        print(run(path, options.save, flags), flush=True)


if __name__ == "__main__":
    main()
