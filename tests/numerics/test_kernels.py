import os
import shutil
import subprocess
import sys
from pathlib import Path

import semikhorn_dist

FILES = {
    "constants": "GAIN = 2",
    "equations": """
from semikhorn_dist.constants import GAIN
from semikhorn_dist.numerics.kernels import inlined

@inlined
def amplified(x):
    return GAIN * x
""",
    "compiled": """
from semikhorn_dist.equations import amplified
from semikhorn_dist.numerics.kernels import kernel

@kernel()
def heard(x):
    return amplified(x) + 1
""",
}
CALL = "from semikhorn_dist.compiled import heard; print(heard(10), sum(heard.stats.cache_hits.values()))"


def test_a_cached_kernel_follows_every_file_that_it_draws_on_and_no_other(tmp_path):
    package = tmp_path / "semikhorn_dist"
    shutil.copytree(Path(semikhorn_dist.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))

    def value_and_cache_hits(**edits):
        for name, text in edits.items():
            (package / f"{name}.py").write_text(text)
        environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1", "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.check_output([sys.executable, "-c", CALL], cwd=tmp_path, env=environment, text=True).split()

    assert value_and_cache_hits(**FILES) == ["21", "0"]
    assert value_and_cache_hits(unrelated="GAIN = 5") == ["21", "1"]
    assert value_and_cache_hits(constants="GAIN = 3") == ["31", "0"]
    assert value_and_cache_hits(equations=FILES["equations"].replace("*", "+")) == ["14", "0"]


def test_no_kernel_is_cached_in_numbas_own_way():
    package = Path(semikhorn_dist.__file__).parent
    assert [path.name for path in package.rglob("*.py") if "cache=True" in path.read_text()] == ["kernels.py"]
