"""The examples in the README, the manual and the docstrings."""

import doctest
import inspect
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import optax
import pytest
import scipy.sparse

import nlsfp_jax as nl

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = {
    page.name: re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S) for page in PAGES
}
PUBLIC = {name: getattr(nl, name) for name in nl.__all__}


@pytest.mark.lax_promotion
@pytest.mark.parametrize("page", [name for name, blocks in EXAMPLES.items() if blocks])
def test_page(page):
    code = "\n".join(EXAMPLES[page])
    assert "assert" in code
    with jax.enable_x64(page != "README.md"):
        exec(code, {} if page == "README.md" else {"jax": jax, "jnp": jnp, "nl": nl})


@pytest.mark.lax_promotion
@pytest.mark.parametrize("name", [name for name, value in PUBLIC.items() if ">>>" in value.__doc__])
def test_docstring(name):
    scope = PUBLIC | {"jax": jax, "jnp": jnp, "optax": optax, "scipy": scipy}
    examples = doctest.DocTestParser().get_doctest(
        inspect.getdoc(PUBLIC[name]), scope, name, None, 0
    )
    assert doctest.DocTestRunner().run(examples).failed == 0


def test_links_lead_somewhere_and_every_name_is_documented():
    texts = {page: page.read_text("utf-8") for page in PAGES}
    for page, text in texts.items():
        for target in re.findall(r"\]\(([^)#]+)", text):
            assert (page.parent / target).exists(), target
    assert all(f"`{name}" in "".join(texts.values()) for name in PUBLIC)
