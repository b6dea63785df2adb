"""The API reference is drawn from docstrings, so they must cover the public surface."""

import dataclasses
import importlib
import inspect
import re

import pytest
from conftest import ROOT

SUBMODULES = ("agents", "baselines", "benchmark", "planning", "stops", "wrappers")
MODULES = ["cat_gym", *(f"cat_gym.{name}" for name in SUBMODULES)]


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith("cat_gym.")


def described(docstring):
    return set(re.findall(r"^\s*:param (\w+): +\S", docstring or "", re.MULTILINE))


def faults_of(label, function, docstring):
    """Only `*args` and `**kwargs`, which go on to another library, need no description."""
    taken = inspect.signature(function).parameters
    public = {name for name in taken if not name.startswith("_")} - {"self", "args", "kwargs"}
    if not docstring:
        yield f"{label} has no docstring"
    if missing := public - described(docstring):
        yield f"{label} does not describe {sorted(missing)}"
    if "kwargs" not in taken and (unknown := described(docstring) - set(taken)):
        yield f"{label} describes {sorted(unknown)}, which it does not take"


def methods(kind):
    """Those that cat-gym defines. One that overrides another library's keeps that library's description."""
    for name in dir(kind):
        owners = [base for base in kind.__mro__ if name in vars(base)]
        if not name.startswith("_") and owners and all(map(is_ours, owners)):
            member = inspect.getattr_static(kind, name)
            member = getattr(member, "fget", None) or getattr(member, "func", None) or getattr(kind, name, None)
            if inspect.isroutine(member):
                yield name, member


def faults(label, thing):
    if inspect.isclass(thing) and is_ours(thing):
        has_fields = dataclasses.is_dataclass(thing) or hasattr(thing, "_fields")
        is_built = has_fields or is_ours(thing.__init__)
        is_generated = re.fullmatch(rf"{thing.__name__}\(.*\)", thing.__doc__ or "")
        own = None if is_generated else thing.__doc__
        yield from faults_of(label, thing if is_built else lambda: None, own)
        for name, method in methods(thing):
            yield from faults_of(f"{label}.{name}", method, inspect.getdoc(method))
    elif callable(thing) and is_ours(thing):
        yield from faults_of(label, thing, thing.__doc__)


@pytest.mark.parametrize("name", MODULES)
def test_docstrings_describe_every_public_argument(name):
    module = importlib.import_module(name)
    assert [fault for each in module.__all__ for fault in faults(each, getattr(module, each))] == []


@pytest.mark.parametrize("name", MODULES)
def test_the_reference_lists_the_whole_public_surface(name):
    module, overview = importlib.import_module(name), (ROOT / "docs" / "api.md").read_text()
    assert [each for each in module.__all__ if not re.search(rf"`{each}\b", overview)] == []
    assert f"\n::: {name}\n" in (ROOT / "docs" / "reference" / f"{name.split('.')[-1]}.md").read_text()


def test_a_missing_description_is_found():
    class Thing:
        """:param size: how large.
        :param colour: no longer taken.
        """

        def __init__(self, size, weight): ...

        def grow(self, by): ...

    Thing.__module__ = Thing.__init__.__module__ = "cat_gym.things"
    assert list(faults("Thing", Thing)) == [
        "Thing does not describe ['weight']",
        "Thing describes ['colour'], which it does not take",
        "Thing.grow has no docstring",
        "Thing.grow does not describe ['by']",
    ]
