"""The code in the README, the manual, the docstrings and the short examples runs."""

import doctest
import re
import runpy

import matplotlib.pyplot as plt
import pytest

import hal_cvx as hal
from tests.helpers import ROOT, blocks

SLOW_PAGES = {"graphs", "migrating"}
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.stem in SLOW_PAGES))
        for page in filter(blocks, PAGES)
    ],
)
def test_code_blocks_run_and_print_what_they_say(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "manual"}
    for code, printed in blocks(page):
        exec(compile(code, str(page), "exec"), names)
        assert capsys.readouterr().out.split() == printed.split()
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target
    assert page.name in (ROOT / "README.md").read_text() or page.stem in ("README", "index")


@pytest.mark.parametrize("name", [n for n in hal.__all__ if ">>>" in getattr(hal, n).__doc__])
def test_docstring_examples(name):
    example = doctest.DocTestParser().get_doctest(
        getattr(hal, name).__doc__, vars(hal), name, "", 0
    )
    assert not doctest.DocTestRunner().run(example).failed


def test_the_demo(capsys):
    runpy.run_path(str(ROOT / "examples" / "quickstart.py"))
    assert re.search(r"HAL .* bmi, .*\nLassoCV", capsys.readouterr().out)


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^   ([\w.]+)$", (ROOT / "docs" / "reference.rst").read_text(), re.M)
    nested = [f"{part}.{n}" for part in ("plots", "atoms") for n in getattr(hal, part).__all__]
    assert sorted(listed) == sorted([*hal.__all__, *nested])
