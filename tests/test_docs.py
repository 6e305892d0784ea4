"""The code of the README, the manual and the docstrings runs, and prints what it says."""

import doctest
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import ctjax

ROOT = Path(__file__).parents[1]
PAGES = [
    p for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in p.read_text()
]
DOCUMENTED = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (ctjax, ctjax.gw, ctjax.plot)
    for name in module.__all__
    if ">>>" in (getattr(module, name).__doc__ or "")
}


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, capsys):
    """A `text` block straight after a `python` block is its output."""
    namespace = {"ctjax": ctjax}
    blocks = re.findall(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", page.read_text(), re.S)
    for code, shown in blocks:
        exec(code, namespace)
        printed = capsys.readouterr().out
        assert not shown or printed.split() == shown.split()


@pytest.mark.parametrize("name", DOCUMENTED)
def test_docstring(name):
    namespace = {"ctjax": ctjax, "jax": jax, "jnp": jnp, "np": np}
    test = doctest.DocTestParser().get_doctest(DOCUMENTED[name].__doc__, namespace, name, None, 0)
    assert doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(test).failed == 0


def test_every_status_has_its_remedy():
    page = (ROOT / "docs" / "statuses.md").read_text()
    assert [name for name in ctjax.Status.names if f"`{name}`" not in page] == []
