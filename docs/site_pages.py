"""MkDocs hooks that make pages of the README, the docstrings, the notebooks and linked code."""

import json
import re
from pathlib import Path

from mkdocs.structure.files import File

import nlsfp_jax as nl

ROOT = Path(__file__).parent.parent
SOURCE_LINK = re.compile(r"\]\(\.\./((?:nlsfp_jax|benchmarks)/[\w/]+)\.py\)")


def on_files(files, config):
    pages = {"index.md": home(), "reference.md": reference()}
    for path in ROOT.glob("notebooks/*.ipynb"):
        pages[f"notebooks/{path.name}"] = path.read_text("utf-8")
        pages[f"notebooks/{path.stem}.md"] = notebook(path)
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))

    manual = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/*.md"))
    for name in set(SOURCE_LINK.findall(manual)):
        code = (ROOT / f"{name}.py").read_text("utf-8")
        page = File.generated(config, f"{name}.md", content=f"# {name}.py\n\n{fenced(code)}")
        page.inclusion = page.inclusion.NOT_IN_NAV
        files.append(page)
    return files


def on_page_markdown(markdown, **_):
    return SOURCE_LINK.sub(r"](\1.md)", markdown)


def home():
    readme = (ROOT / "README.md").read_text("utf-8")
    return readme.replace("](docs/", "](").replace("](notebooks)", "](notebooks/1_first_steps.md)")


def reference():
    """Functions, then classes, then `plot`."""
    names = sorted(nl.__all__, key=lambda name: (name == "plot", name[0].isupper(), name))
    return "# Docstrings\n\n" + "\n".join(f"::: nlsfp_jax.{name}" for name in names)


def notebook(path):
    cells = json.loads(path.read_text("utf-8"))["cells"]
    parts = [
        (fenced if cell["cell_type"] == "code" else str)("".join(cell["source"])) for cell in cells
    ]
    parts.insert(1, f"[Download the notebook]({path.name}) to run it and see its pictures.")
    return "\n\n".join(parts)


def fenced(code):
    return f"```python\n{code.rstrip()}\n```"
