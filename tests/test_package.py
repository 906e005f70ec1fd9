"""The package as users get it."""

import re
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import semikhorn_dist

ROOT = Path(__file__).parents[1]


def imported_by(code):
    listing = subprocess.check_output([sys.executable, "-c", f"{code}\nimport sys\nprint(*sys.modules)"], text=True)
    return set(listing.split())


def test_help_imports_nothing_heavy():
    modules = imported_by("from semikhorn_dist.cli import build_app\nbuild_app()")
    assert "typer" in modules and not modules & {"numpy", "ray", "zarr", "numba", "matplotlib"}


def test_the_version_is_the_packages():
    shown = subprocess.check_output([sys.executable, "-m", "semikhorn_dist", "--version"], text=True)
    assert shown == f"semikhorn {tomllib.loads((ROOT / 'pyproject.toml').read_text())['project']['version']}\n"


def test_the_library_knows_nothing_of_ray_and_only_tuning_needs_ax():
    modules = imported_by("from semikhorn_dist import *\nimport semikhorn_actors.run, semikhorn_actors.tuning")
    assert "semikhorn_dist.library.estimator" in modules and not modules & {"ray", "ax", "torch"}


def test_every_public_name_is_in_the_docs():
    page = (ROOT / "docs" / "reference.md").read_text()
    assert sorted(re.findall(r":: semikhorn_dist\.(\w+)", page)) == sorted(semikhorn_dist.__all__)


def test_the_wheel_holds_both_packages_whole_and_nothing_else(tmp_path):
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, ROOT], check=True)
    (wheel,) = tmp_path.glob("*.whl")
    names = {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info" not in name}
    packages = ROOT / "semikhorn_dist", ROOT / "actors" / "semikhorn_actors"
    files = [
        (path, package) for package in packages for path in package.rglob("*.*") if "__pycache__" not in path.parts
    ]
    assert names == {path.relative_to(package.parent).as_posix() for path, package in files if path.is_file()}
