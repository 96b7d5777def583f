"""Execute the notebooks, and fail if any cell does.

python tools/run_notebooks.py [--save] [notebook ...]
"""

import argparse
import time
from pathlib import Path

import nbclient
import nbformat

FOLDER = Path(__file__).parents[1] / "notebooks"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--save", action="store_true", help="write the new outputs back")
    parser.add_argument("notebooks", nargs="*", type=Path, default=sorted(FOLDER.glob("*.ipynb")))
    options = parser.parse_args()
    for path in options.notebooks:
        notebook, start = nbformat.read(path, as_version=4), time.perf_counter()
        nbclient.execute(notebook, timeout=600, record_timing=False)
        print(f"{path.name}: {time.perf_counter() - start:.0f} s", flush=True)
        if options.save:
            nbformat.write(notebook, path)


if __name__ == "__main__":
    main()
