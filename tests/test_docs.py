"""The docs' examples run, and print what the docs say.

A page's `python` blocks run in one namespace. A `text` block right after one is its output.
"""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import tomo

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLE = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text("utf-8")], ids=lambda p: p.name
)
def test_examples(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for code, output in EXAMPLE.findall(page.read_text("utf-8")):
        if "mpi4py" in code:  # MPI is not to be started within the test runner
            print(subprocess.check_output([sys.executable, "-c", code], text=True), end="")
        else:
            exec(compile(code, str(page), "exec"), namespace)
        assert capsys.readouterr().out == output


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([\w./-]+)[#)]", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_every_public_name_exists_and_is_documented():
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    for name in tomo.__all__:
        assert getattr(tomo, name).__name__ == name
        assert f"tomo.{name}" in manual
