"""Every public name explains its parameters, and has an example that runs."""

import doctest
import inspect
import re

import pytest

import semikhorn_dist

each_name = pytest.mark.parametrize("name", semikhorn_dist.__all__)


@each_name
def test_the_docstring_lists_every_parameter(name):
    public = getattr(semikhorn_dist, name)
    is_exception = isinstance(public, type) and issubclass(public, Exception)
    parameters = set() if is_exception else set(inspect.signature(public).parameters)
    section = re.search(r"Parameters\n-+\n(.*?)\n\n\w+\n-+\n", inspect.getdoc(public), re.DOTALL)
    entries = re.findall(r"^[\w*][^:\n]*", section[1] if section else "", re.MULTILINE)
    listed = set(re.findall(r"\w+", " ".join(entries)))
    # The flags of the commands have their own help.
    assert listed - {"flags"} <= parameters if "flags" in listed else listed == parameters


@each_name
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(getattr(semikhorn_dist, name)), {}, name, None, 0)
    results = doctest.DocTestRunner().run(example)
    assert results.attempted and not results.failed
