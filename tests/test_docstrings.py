"""`help()` on every public name gives its arguments, its result and an example that runs."""

import dataclasses
import doctest
import inspect
import re

import matplotlib.pyplot as plt
import pytest

import jaxjohn
from jaxjohn import Ellipsoid, Status, paper, plot


def exported(module):
    return {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}


PUBLIC = exported(jaxjohn) | exported(paper) | exported(plot)
del PUBLIC["jaxjohn.paper"]
RESULTS = {name: x for name, x in PUBLIC.items() if hasattr(x, "raise_for_status")}
CALLED = {name: x for name, x in PUBLIC.items() if name not in RESULTS and x is not Status}
CALLED |= {
    f"Ellipsoid.{name}": getattr(member, "fget", member)
    for name, member in inspect.getmembers(Ellipsoid)
    if not name.startswith(("_", "tree_"))
}


def entries(thing, heading):
    """The names that a section of the docstring describes."""
    section = re.search(rf"^{heading}:\n(.*?)(\n\n|\Z)", inspect.getdoc(thing), re.M | re.S)
    lines = re.findall(r"^    \**([\w, ]+):", section[1], re.M) if section else []
    return [name for line in lines for name in line.split(", ")]


@pytest.mark.parametrize("name", CALLED)
def test_arguments_and_result_are_described(name):
    thing = CALLED[name]
    parameters = [x for x in inspect.signature(thing).parameters.values() if x.name != "self"]
    assert entries(thing, "Args") == [x.name for x in parameters]
    assert inspect.isclass(thing) or "\nReturns:\n" in inspect.getdoc(thing)
    assert not [x.name for x in parameters if "Any" in str(x.annotation) and x.name != "style"]


@pytest.mark.parametrize("name", RESULTS)
def test_fields_are_described(name):
    fields = {field.name for field in dataclasses.fields(RESULTS[name])}
    assert set(entries(RESULTS[name], "Attributes")) == fields


def test_statuses_are_described():
    assert entries(Status, "Attributes") == [status.name for status in Status]


@pytest.mark.slow
@pytest.mark.parametrize("name", [*CALLED, "jaxjohn.Status"])
def test_example_runs_as_pasted(name, defaults, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc((CALLED | PUBLIC)[name])
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    plt.close("all")
    assert attempted and not failed
