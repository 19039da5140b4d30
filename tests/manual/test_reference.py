"""docs/api.md gives each public call with its own signature, each public member, and nothing else."""

import inspect
import re
from pathlib import Path

import pytest

import rhqr_dask as rq
from rhqr_dask import estimators

TEXT = (Path(__file__).resolve().parents[2] / "docs/api.md").read_text()
SKETCHING = re.search(r"`\*\*sketching` stands for `(.*?)`", TEXT)[1]
PUBLIC = {name: getattr(module, name) for module in (rq, rq.dense, estimators) for name in module.__all__}
TYPES = {name: value for name, value in PUBLIC.items() if inspect.isclass(value) and name not in estimators.__all__}


def sections():
    """The text under each heading, by the types that the heading names."""
    for heading, body in re.findall(r"^#+ (.*)\n((?:(?!#).*\n)*)", TEXT, re.MULTILINE):
        yield [name for name in re.findall(r"`(\w+)`", heading) if name in TYPES], body


def documented():
    """The arguments of each call that starts a row of a table or an item of a list."""
    for types, body in sections():
        for name, arguments in re.findall(r"^[|-] `(\w+)\((.*?)\)`", body, re.MULTILINE):
            yield from ((prefix + name, arguments) for prefix in [f"{own}." for own in types] or [""])


def members(kind):
    names = {*dir(kind), *getattr(kind, "__dataclass_fields__", ())} - {*dir(tuple), "visualize"}  # which is Dask's
    return sorted(name for name in names if not name.startswith("_"))


CALLS = {name: value for name, value in PUBLIC.items() if callable(value) and name not in TYPES}
CALLS |= {
    f"{name}.{member}": getattr(kind, member)
    for name, kind in TYPES.items()
    for member in members(kind)
    if inspect.isfunction(getattr(kind, member, None))
}


def parameters(function):
    """Those that may be given by position, in their order, and then the others in any."""
    found = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values() if p.name != "self"]
    return sorted(found, key=lambda p: (p.kind, p.name * (p.kind == p.KEYWORD_ONLY)))


def test_the_calls_are_those_that_exist():
    assert sorted(name for name, _ in documented()) == sorted(CALLS)


@pytest.mark.parametrize(("name", "arguments"), list(documented()), ids=[name for name, _ in documented()])
def test_a_signature_is_that_of_the_code(name, arguments):
    assert parameters(eval(f"lambda {arguments.replace('**sketching', SKETCHING)}: None")) == parameters(CALLS[name])


@pytest.mark.parametrize("name", TYPES)
def test_a_type_is_given_with_its_members(name):
    own = [body for types, body in sections() if name in types] + re.findall(rf"^\| `{name}` \|.*", TEXT, re.MULTILINE)
    words = re.findall(r"\w+", " ".join(re.findall(r"`(.*?)`", "".join(own))))
    assert own and [member for member in members(TYPES[name]) if member not in words] == []
