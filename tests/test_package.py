"""The public names and signatures, which never change by accident, and the order of imports."""

import dataclasses
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxjohn

PACKAGE = Path(jaxjohn.__file__).parent
REFERENCE = Path(__file__).parent.parent / "docs" / "api.md"
# A folder may import from itself, or from those after it.
FOLDERS = [
    *(
        "__init__",
        "_pickles",
        "_streams",
        "_lewis",
        "paper",
        "_sparse",
        "_designs",
        "_sampling",
        "_rounding",
        "_robust",
        "_polytopes",
    ),
    *("plot", "_john", "_unions", "_working_set", "_newton"),
    *("_ellipsoid", "_calls", "_core", "_kernels"),
]


def signature(name, function):
    """Without the annotations."""
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return name + str(found.replace(parameters=bare, return_annotation=found.empty))


def public(name, value):
    if inspect.ismodule(value):
        for member in value.__all__:
            yield from public(f"{name}.{member}", getattr(value, member))
    elif value is jaxjohn.Status:
        yield from (f"Status.{status.name} = {status.value}" for status in value)
    else:
        yield signature(name, value)
    if dataclasses.is_dataclass(value):
        fields = {field.name for field in dataclasses.fields(value)}
        for member, item in inspect.getmembers(value):
            if not member.startswith(("_", "tree_")) and member not in fields:
                yield signature(f"{name}.{member}", item) if callable(item) else f"{name}.{member}"


def interface():
    names = [*jaxjohn.__all__, "plot"]
    return [line for name in names for line in public(name, getattr(jaxjohn, name))]


def test_the_public_interface_is_pinned():
    assert interface() == (Path(__file__).parent / "public_interface.txt").read_text().splitlines()
    assert {name for name in vars(jaxjohn) if name[0] != "_"} == {*jaxjohn.__all__, "plot"}


def test_the_reference_lists_every_signature():
    shared = (".converged", ".raise_for_status()")
    listed = REFERENCE.read_text().replace('"', "'")
    missing = [line for line in interface() if line not in listed and not line.endswith(shared)]
    assert not missing


def test_imports_point_one_way():
    edges = {
        (path.relative_to(PACKAGE).parts[0].removesuffix(".py"), target)
        for path in PACKAGE.rglob("*.py")
        for target in re.findall(r"^from jaxjohn(?:\.| import )(\w+)", path.read_text(), re.M)
    }
    assert {a for a, _ in edges} == set(FOLDERS)
    assert not [(a, b) for a, b in edges if FOLDERS.index(a) > FOLDERS.index(b)]


@pytest.mark.slow
def test_two_files_alone_ask_whether_a_program_is_lean():
    files = Path(jaxjohn.__file__).parent.rglob("*.py")
    assert {x.name for x in files if "is_lean" in x.read_text()} == {"control.py", "staging.py"}


def test_importing_loads_no_extra_and_starts_no_backend():
    code = (
        "import sys, jax, jaxjohn\n"
        "assert not {'matplotlib', 'pymetis', 'tqdm'} & set(sys.modules)\n"
        "jax.config.update('jax_num_cpu_devices', 2)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=PACKAGE.parent)
