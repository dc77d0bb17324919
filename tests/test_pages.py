"""The manual's code prints what its pages show, and its links and figures are sound."""

import re
import sys

import matplotlib.pyplot as plt
import pytest
from run_pages import BLOCK, DOCS, PAGES, with_fresh_output

import jaxjohn

README = PAGES[0].read_text()
NUMBER = re.compile(r"(-?\d+\.?\d*(?:e[-+]\d+)?)")
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def is_near(shown, found, share):
    """Another CPU may change the last digit of a decimal, and any digit of a gap."""
    digits = shown.partition(".")[2]
    last = 1e-4 if "e" in shown + found else 1.01 * 10.0 ** -len(digits) if digits else 0
    return abs(float(shown) - float(found)) <= max(share * abs(float(shown)), last)


@pytest.mark.slow
@each_page
def test_code_prints_what_the_page_shows(page, defaults, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text()
    shown, found = (NUMBER.split(x) for x in (text, with_fresh_output(text)))
    plt.close("all")
    assert [x.split() for x in shown[::2]] == [x.split() for x in found[::2]]
    pairs = list(zip(shown[1::2], found[1::2], strict=True))
    # Random walks and training take other paths on another CPU, which changes what is printed next.
    walks = [x.start() for x in BLOCK.finditer(text) if re.search(r"sample_polytope\(|optax", x[2])]
    steady = len(NUMBER.findall(text[: min(walks, default=None)]))
    assert not [x for x in pairs[:steady] if not is_near(*x, 0.001)]
    assert not [x for x in pairs[steady:] if not is_near(*x, 0.3)]
    assert all(f"]({picture.name})" in text for picture in tmp_path.glob("*.png"))


@each_page
def test_links_lead_somewhere(page):
    for name, section in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists()
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.M) if section else [""]
        assert section in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize("page", sorted(DOCS.glob("tutorials/*.md")), ids=lambda page: page.name)
def test_a_tutorial_names_what_it_imports(page):
    text = page.read_text()
    named = re.search(r'pip install "\.\[plot\]"(.*)', text)[1].replace("scikit-learn", "sklearn")
    code = "".join(block[2] for block in BLOCK.finditer(text))
    imported = set(re.findall(r"^(?:from|import) (\w+)", code, re.M)) - sys.stdlib_module_names
    assert imported <= {"jax", "jaxjohn", "matplotlib", "numpy", "scipy", *named.split()}


def test_the_readme_lists_every_page():
    assert not [page for page in PAGES[1:] if f"docs/{page.relative_to(DOCS)}" not in README]


def test_the_site_shows_every_docstring():
    shown = re.findall(r":: (?:jaxjohn\.)?(\w+)", (DOCS / "site" / "reference.rst").read_text())
    assert set(shown) >= {*jaxjohn.__all__, "plot"}


def test_the_readmes_times_are_those_of_the_benchmarks():
    speed = README.partition("## Speed")[2].partition("\n## ")[0]
    times, page = re.findall(r"\d[\d,.]* [mu]?s\b", speed), (DOCS / "benchmarks.md").read_text()
    assert len(times) > 10 and not [time for time in times if f"| {time} |" not in page]


def test_the_changelog_has_this_release():
    assert f"## {jaxjohn.__version__}\n" in (DOCS.parent / "CHANGELOG.md").read_text()
