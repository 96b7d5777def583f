"""The shape of the package: its public names, and which way its imports run."""

import ast
import enum
import graphlib
import inspect
import re
from pathlib import Path

import pytest

import jaxmc as mc
from jaxmc import plot, problems

pytestmark = pytest.mark.fast
LAYERS = [
    "_core",
    "_trace",
    "_statistics",
    "_engine",
    "_distributions",
    "_interop",
    "_points",
    "_proposals",
    "_boundary",
    "_driver",
    "_adaptive",
    "_gradients",
    "_estimators",
    "_analysis",
]
PACKAGE = Path(mc.__file__).parent


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_downward_and_use_no_private_jax(layer):
    names = {name for path in (PACKAGE / layer).glob("*.py") for name in imports(path)}
    used = {name.split(".")[1] for name in names if name.startswith("jaxmc.")}
    assert used and used <= set(LAYERS[: LAYERS.index(layer) + 1])
    assert not [name for name in names if re.match(r"jax(lib)?\.(.*\.)?_", name)]


def test_no_imports_run_in_a_circle():
    paths = PACKAGE.glob("_*/*.py")
    graph = {f"jaxmc.{path.parent.name}.{path.stem}": set(imports(path)) for path in paths}
    needs = {
        module: {*names, *(name.rpartition(".")[0] for name in names)} & graph.keys()
        for module, names in graph.items()
    }
    assert len(list(graphlib.TopologicalSorter(needs).static_order())) == len(graph)


def describe(name, item):
    if inspect.isclass(item) and issubclass(item, enum.Enum):
        return f"{name}: {', '.join(f'{flag.name}={flag.value}' for flag in item)}"
    if item in (mc.Estimate, mc.EstimateError, mc.JumpWarning, mc.Posterior):  # Never built.
        return name
    signature = inspect.signature(item)
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    return f"{name}{inspect.Signature(bare)}"


def public_api():
    modules = {"": mc, "plot.": plot, "problems.": problems}
    return [
        describe(prefix + name, getattr(m, name))
        for prefix, m in modules.items()
        for name in m.__all__
    ]


def test_public_names_and_signatures_are_pinned():
    """Programs depend on each line of the list: add to it, and never change or remove."""
    assert public_api() == Path(__file__).with_name("public_api.txt").read_text().splitlines()
