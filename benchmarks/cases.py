"""Write the cases that an experiment of this project names and that cases/ lacks, from the sites in ../shared."""

import re
import subprocess
import sys
import tomllib
from pathlib import Path

_ROOT = Path(__file__).parents[1]
_SHARED = _ROOT.parent / "shared"


def main(experiment: Path) -> None:
    table = tomllib.loads(experiment.read_text())
    for name, entry in table["data"].items():
        entry = {"seeds": table["seeds"]} | table.get("all_data", {}) | entry
        seeds = range(entry["seeds"]) if isinstance(entry["seeds"], int) else entry["seeds"]
        for file in (entry.get("file", "").format(name=name, seed=seed) for seed in seeds):
            named = re.fullmatch(r"\.\./(cases/(timed|untimed)-(\d+))/(.*)\.npz", file)
            if named and not (experiment.parent / file).exists():
                folder, timing, seed, case = named.groups()
                flags = ["--seed", seed, *["--untimed"] * (timing == "untimed")]
                subprocess.run([sys.executable, *_writer(_ROOT / folder, case), *flags], check=True)


def _writer(folder: Path, case: str) -> list[str | Path]:
    """3GPP's dense factory has a script of its own. It takes minutes, so all its surveys are written at once."""
    if case.startswith("dense-"):
        return [_SHARED / "standard.py", folder, "dense", "none", "points20", "random"]
    return [_SHARED / "cases.py", folder, case]


if __name__ == "__main__":
    main(Path(sys.argv[1]))
