"""A program written against a release keeps working. Expected values are that release's own."""

import inspect
import json
import re

import pytest

from tests import interface
from tests.helpers import DATA

RELEASES = [
    json.loads((DATA / "kept" / file).read_text())
    for file in ("interface-0.1.0.json", "second/interface.json")
]


def released(part):
    """For each name in this part of the interface, what every release that had it promised."""
    names = dict.fromkeys(name for release in RELEASES for name in release[part])
    return {name: [each[part][name] for each in RELEASES if name in each[part]] for name in names}


RELEASED = {part: released(part) for part in ("functions", "classes", "flags", "keys")}


@pytest.mark.parametrize("name", RELEASED["functions"])
def test_a_function_takes_the_arguments_that_it_did(name):
    for old in RELEASED["functions"][name]:
        check_arguments(old, interface.functions()[name])


def check_arguments(old, new):
    old, new = ([each for each in listed if not each[0].startswith("_")] for listed in (old, new))
    # An argument that was required may gain a default.
    required = {each[0] for each in old if each[2] is None}
    new = [[*each[:2], None] if each[0] in required else each for each in new]
    positional = lambda listed: [each for each in listed if each[1] == "POSITIONAL_OR_KEYWORD"]
    assert positional(new)[: len(positional(old))] == positional(old)
    assert all(each in new for each in old)
    assert all(each[2] is not None for each in new if each not in old), "a new one needs a default"


@pytest.mark.parametrize("name", RELEASED["classes"])
def test_a_class_has_the_members_that_it_had(name):
    assert set().union(*RELEASED["classes"][name]) <= set(interface.classes()[name])


def test_the_errors_keep_their_bases():
    public = interface.public()
    assert issubclass(public["ModelError"], ValueError)
    assert issubclass(public["SolveError"], RuntimeError)


@pytest.mark.parametrize("name", RELEASED["flags"])
def test_a_command_takes_the_flags_that_it_did(name):
    assert set().union(*RELEASED["flags"][name]) <= set(interface.flags(name))


def marked(run):
    is_slow = run.split()[0] in ("optimize", "sweep", "run", "continue", "fit", "risk")
    return pytest.param(run, marks=[pytest.mark.slow] * is_slow)


@pytest.mark.parametrize("run", list(map(marked, RELEASED["keys"])))
def test_a_command_prints_the_keys_that_it_did(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Which libraries jaximp stands on is no promise.
    printed = set().union(*RELEASED["keys"][run])
    promised = {key for key in printed if not key.startswith(".versions.")}
    assert promised <= set(interface.keys(run))


@pytest.mark.parametrize("name", interface.public())
def test_every_public_name_is_documented(name):
    value = interface.public()[name]
    text = inspect.getdoc(value)
    assert text
    if inspect.isfunction(value):
        described = text.split("Args:\n")[1].split("\n\n")[0]
        listed = ", ".join(re.findall(r"^    (\w[\w, ]*):", described, re.MULTILINE))
        parameters = inspect.signature(value).parameters
        assert set(listed.split(", ")) == set(parameters)
        assert "Returns:" in text
        assert "Raises:" in text or not {"system", "throw"} & set(parameters)
