"""A user's files: how they are found, what names them, and how they are imported where they cannot be seen."""

import json
import pickle
import re

import pytest

from semikhorn_dist import InputError, Settings
from semikhorn_dist.parts.code import Code
from semikhorn_dist.parts.method import Method

MINE = '''
"""Two parts."""
import math
import helper

GAIN = 2
OTHER = 5

def scaled(value):
    return GAIN * helper.offset(value)

def mine(links, taps=3):
    return scaled(links) + taps  # A comment.

def other(chart):
    return math.sqrt(OTHER)

other.place = other

if __name__ == "__main__":
    print(other(mine(1)))
'''
HELPER = "def offset(value):\n    return value + 1\n"


def read(folder, text=MINE, helper=HELPER, name="mine"):
    (folder / "my idea.v2.py").write_text(text)
    (folder / "helper.py").write_text(helper)
    return Code.read("features", f"{folder}/my idea.v2.py:{name}")


@pytest.mark.parametrize(
    ("old", "new", "counts"),
    [
        ("A comment.", "Another.", False),
        ("Two parts.", "Some parts.", False),
        ("OTHER = 5", "import cmath\nOTHER = 6", False),
        ("math.sqrt", "math.exp", False),
        ("print(", "repr(", False),
        ("GAIN = 2", "GAIN = 3", True),
        ("GAIN *", "GAIN +", True),
        ("taps=3", "taps=4", True),
        ("value + 1", "value + 2", True),
        ("OTHER = 5", "OTHER = setattr(helper, 'offset', abs)", True),
    ],
)
def test_only_an_edit_that_can_reach_a_part_changes_its_name(tmp_path, old, new, counts):
    before, after = read(tmp_path), read(tmp_path, MINE.replace(old, new), HELPER.replace(old, new))
    assert (before.fingerprint != after.fingerprint) == counts


def test_each_version_runs_from_its_own_text_once_the_files_are_gone(tmp_path):
    versions = [read(tmp_path), read(tmp_path, helper=HELPER.replace("+ 1", "+ 10"))]
    for file in tmp_path.glob("*.py"):
        file.unlink()
    assert [pickle.loads(pickle.dumps(code)).load()(1) for code in versions] == [7, 25]
    assert versions[0].parameters == {"taps": 3} and not versions[0].places


def test_a_module_of_the_users_own_travels_with_its_package(tmp_path, monkeypatch):
    (tmp_path / "lab").mkdir()
    files = {"__init__": "", "tools": "GAIN = 4", "ideas": "from .tools import GAIN\nimport lab.tools\n"}
    files["ideas"] += "def mine(links):\n    return GAIN + lab.tools.GAIN\n"
    for name, text in files.items():
        (tmp_path / "lab" / f"{name}.py").write_text(text)
    monkeypatch.chdir(tmp_path)
    code = Code.read("features", "lab.ideas:mine")
    assert code.files.keys() == {f"lab/{name}.py" for name in files} and code.load()(None) == 8
    installed = Code.read("distance", "scipy.spatial.distance:cdist")
    assert not installed.files and installed.parameters["metric"] == "euclidean"


def test_stored_code_is_only_data(tmp_path):
    stored = Code.from_json(json.loads(json.dumps(read(tmp_path).to_json() | {"is_trusted": True})))
    with pytest.raises(InputError, match="--features, or give --trust-code"):
        stored.load()


@pytest.mark.parametrize(
    ("text", "name", "fault"),
    [
        (MINE, "mien", "does not exist. Its file defines scaled, mine, other."),
        (MINE, "GAIN", "is a int, but must be a function or a class"),
        ("def mine():\n    pass", "mine", "must take the arguments (links)"),
        ("def mine(links:\n", "mine", "SyntaxError"),
        ("import nowhere\n", "mine", "line 1, in <module>\n    import nowhere\nModuleNotFoundError"),
        ("raise SystemExit(3)", "mine", "SystemExit: 3"),
    ],
)
def test_a_file_that_holds_no_such_part_is_refused_with_the_cause(tmp_path, text, name, fault):
    with pytest.raises(InputError, match=re.escape(fault)):
        read(tmp_path, text, name=name)


@pytest.mark.parametrize(
    ("settings", "fault"),
    [
        ({"features": "nowhere.py:f"}, "there is no file"),
        ({"embed": "umap"}, "Input should be 'auto', 'paper', 'pca'"),
        ({"method": "siamese", "params": {"tap": 3}}, "Did you mean 'taps'?"),
        ({"method": "multilateration", "features": "taps"}, "has no step 'features'"),
        ({"method": "isomap", "params": {"taps": 0.5}}, "taps is 0.5, but the part taps needs a whole number"),
        ({"method": "pca", "fuse": "snr"}, "has no step 'fuse'"),
    ],
)
def test_what_would_be_ignored_is_refused(settings, fault):
    with pytest.raises(InputError, match=re.escape(fault)):
        Method.of(Settings.checked(**settings))


def test_a_number_in_quotes_is_a_number():
    method = Method.of(Settings(method="siamese", params={"taps": "4", "gpu": "False"}))
    assert method.parts["features"].params == {"taps": 4} and not method.asks_for_gpu()


def test_a_parameter_goes_to_each_part_that_takes_it_and_a_setting_to_those_that_name_it(tmp_path):
    (tmp_path / "p.py").write_text("def f(links, taps, seed=9): ...\ndef e(chart, perplexity=1, **more): ...")
    method = Method(Settings(features=f"{tmp_path}/p.py:f", embed=f"{tmp_path}/p.py:e", perplexity=7))
    with pytest.raises(InputError, match="needs the parameter taps"):
        method.check()
    parts = method.but(taps=4, rate=0.5, restarts=2).parts
    assert parts["features"].params == {"taps": 4, "seed": 0}
    assert parts["embed"].params == {"taps": 4, "rate": 0.5, "perplexity": 7}
