"""Every Python block in the README and the manual runs. Docstrings run as doctests."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import jaxmc as mc

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.parametrize(
    "page", [p for p in PAGES[1:] if blocks(p, "python")], ids=lambda p: p.name
)
@pytest.mark.slow
def test_the_manual_runs(page):
    names = {"jax": jax, "jnp": jnp, "mc": mc, "key": jax.random.key(0)}
    code = "\n".join(blocks(page, "python"))
    ranks = "allow" if "numpyro" in code and pytest.importorskip("numpyro") else "raise"
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion(ranks):
        exec(code, names)
    estimates = [item for item in names.values() if isinstance(item, mc.Estimate)]
    assert any(estimate.ok.all() for estimate in estimates)


def test_the_readme_prints_what_it_says(capsys):
    with jax.numpy_dtype_promotion("standard"):
        exec("\n".join(blocks(PAGES[0], "python")), {})
    assert capsys.readouterr().out == "".join(blocks(PAGES[0], "text"))


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^::: jaxmc\.(\w+)$", (ROOT / "docs" / "reference.md").read_text(), re.M)
    assert set(listed) == {*mc.__all__, "plot", "problems"}
