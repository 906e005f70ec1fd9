"""The copy of an experiment in its own folder, with all that it takes to repeat it elsewhere."""

import filecmp
import platform
import shutil
from copy import deepcopy
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import tomli_w

from semikhorn_dist.digests import digest, source_digest
from semikhorn_dist.errors import RunError
from semikhorn_dist.experiments.experiment import Data, Experiment
from semikhorn_dist.experiments.sources import SEED, Measured, content_digest, files_at, root_of
from semikhorn_dist.io.atomic import write_atomically, write_json
from semikhorn_dist.io.store.dataset import is_url
from semikhorn_dist.io.text import as_file_name
from semikhorn_dist.parts.code import Code
from semikhorn_dist.recipes import BUILT_IN_MODULES, KINDS

COPY = "experiment.toml"
_MOST_COPIED_BYTES = 2**30
_PACKAGES = (
    *("semikhorn", "ray", "zarr", "numba", "numpy", "scipy", "scikit-learn", "faiss-cpu"),
    *("torch", "ax-platform", "sionna"),
)
_HEADING = "# To repeat: semikhorn compare experiment.toml --out FOLDER. versions.json says with what it was run.\n"


def archive(experiment: Experiment, file: Path, out: Path) -> list[str]:
    """Write the copy, its inputs and versions.json. Returns notes on what the folder does not hold."""
    write_json(out / "versions.json", _versions(experiment))
    if (out / COPY).exists() and file.samefile(out / COPY):
        return []
    table, notes = deepcopy(experiment.table), []
    for entry in (*table["methods"].values(), table["vary"]):
        if not entry.get("params"):
            entry.pop("params", None)
        for kind in (kind for kind in KINDS if kind in entry):
            names = entry[kind] if isinstance(entry[kind], list) else [entry[kind]]
            copies = [_part(name, experiment.code.get((kind, name)), out) for name in names]
            entry[kind] = copies if isinstance(entry[kind], list) else copies[0]
    room = _MOST_COPIED_BYTES
    for data in experiment.data:
        entry, folder = table["data"][data.name], f"data/{as_file_name(data.name)}"
        if not isinstance(data.source, Measured):
            entry["site"] = _copied(entry["site"], [0], folder, out)
            if Path(data.source.case.site.scene or "").is_file():
                notes.append(f"The folder does not hold the scene of {data.name}. Take that along to repeat it.")
        elif (size := _bytes(data)) <= room:
            room -= size
            entry |= {key: _copied(path, data.seeds, f"{folder}/{key}", out) for key, path in data.source.paths.items()}
        else:
            notes.append(
                f"The folder holds only the first {_MOST_COPIED_BYTES >> 30} GiB of the data. To repeat it elsewhere, "
                f"take the rest along: {COPY} has their paths, and versions.json their digests."
            )
    write_atomically(out / COPY, _HEADING + tomli_w.dumps({key: value for key, value in table.items() if value}))
    return list(dict.fromkeys(notes))


def _versions(experiment: Experiment) -> dict[str, Any]:
    found: dict[str, Any] = {"python": platform.python_version(), "platform": platform.platform()}
    for name in _PACKAGES:
        try:
            found[name] = version(name)
        except PackageNotFoundError:
            found[name] = None
    measured = [(data, data.source) for data in experiment.data if isinstance(data.source, Measured)]
    paths = {path for data, source in measured for seed in data.seeds for path in source.located(seed).values()}
    source = source_digest("semikhorn_dist.experiments.cell", *BUILT_IN_MODULES)
    return found | {"source": source, "data": {path: content_digest(path) for path in sorted(paths)}}


def _part(name: str, code: Code | None, out: Path) -> str:
    """Copy a user's part into the folder and return its name there. A built-in or installed part keeps its name."""
    if not (code and code.files):
        return name
    folder, files = f"parts/{digest(code.files)}", dict(code.files)
    entry = Path(name.rpartition(":")[0]).name
    if not entry.endswith(".py"):
        entry = f"{code.module.replace('.', '_')}_{code.attribute}.py"
        files[entry] = f"from {code.module} import {code.attribute}\n"
    for path, text in files.items():
        write_atomically(out / folder / path, text)
    return f"{folder}/{entry}:{code.attribute}"


def _bytes(data: Data) -> int:
    assert isinstance(data.source, Measured)
    paths = {path for seed in data.seeds for path in data.source.located(seed).values() if not is_url(path)}
    return sum(file.stat().st_size for path in paths for file in files_at(path).values())


def _copied(path: str, seeds: list[int], folder: str, out: Path) -> str:
    """Copy the files at ``path`` into the folder, for each seed if it has {seed}. Return the path in the copy."""
    if is_url(path):
        return path
    folder += f"/seed-{SEED}" * (SEED in path)
    for seed in seeds if SEED in path else seeds[:1]:
        own = path.replace(SEED, str(seed))
        for name, file in files_at(own).items():
            _copy(file, out / folder.replace(SEED, str(seed)) / name)
    depth = len(Path(own).parts) - len(root_of(own).parts)
    return "/".join([folder, *Path(path).parts[-depth:]])


def _copy(file: Path, copy: Path) -> None:
    try:
        if not (copy.is_file() and filecmp.cmp(file, copy)):
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.unlink(missing_ok=True)
            shutil.copy2(file, copy)
    except OSError as error:
        raise RunError(
            f"Cannot copy {file} to {copy}: {error.strerror}. Mend the cause and repeat the command."
        ) from error
