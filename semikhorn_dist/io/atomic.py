"""Result files, which appear whole or not at all."""

import json
import math
import os
from pathlib import Path
from typing import Any

from semikhorn_dist.errors import InputError, RunError


def write_atomically(path: Path, content: str | bytes) -> None:
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            partial.write_bytes(content.encode(errors="replace") if isinstance(content, str) else content)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise RunError(
            f"Cannot write {path}: {error.strerror}. Finished work is kept: mend the cause and repeat the command."
        ) from error


def check_replaceable(out: Path, header: str) -> None:
    """Refuse to overwrite ``out`` unless it is an earlier table of positions that starts with this ``header``."""
    if out.is_dir():
        raise InputError(f"{out} is a folder. Choose another --out.")
    if out.is_file():
        with out.open("rb") as file:
            if not header.encode().startswith(file.read(len(header))):
                raise InputError(f"{out} exists and is not a table of positions. Choose another --out.")


def write_json(path: Path, value: Any) -> None:
    """Write strict JSON atomically, with null for NaN and infinity."""
    write_atomically(path, json.dumps(_finite(value), indent=2, allow_nan=False) + "\n")


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
