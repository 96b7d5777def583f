"""Execute the notebooks, and fail if any cell does.

python tools/run_notebooks.py [--save] [notebook ...]
"""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import nbclient
import nbformat

FOLDER = Path(__file__).parents[1] / "notebooks"


def run(path, save):
    notebook, start = nbformat.read(path, as_version=4), time.perf_counter()
    nbclient.execute(notebook, timeout=600, record_timing=False)
    if save:
        nbformat.write(notebook, path)
    return f"{path.name}: {time.perf_counter() - start:.0f} s"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--save", action="store_true", help="write the new outputs back")
    every = sorted(FOLDER.glob("*.ipynb"), reverse=True)  # The later ones take longest.
    parser.add_argument("notebooks", nargs="*", type=Path, default=every)
    options = parser.parse_args()
    with ProcessPoolExecutor(1 if options.save else 2) as pool:  # Saved outputs hold timings.
        for line in pool.map(partial(run, save=options.save), options.notebooks):
            print(line, flush=True)


if __name__ == "__main__":
    main()
