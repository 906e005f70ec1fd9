"""The folder of a run or a study: who may write there, and whether earlier work may be resumed."""

import json
import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

from filelock import FileLock, Timeout

from semikhorn_dist.errors import InputError
from semikhorn_dist.io.atomic import write_json
from semikhorn_dist.io.store.blocks import FORMAT, FORMAT_VERSION, BlockStore, check_version

_MARK, _LOCK, _STORE = "semikhorn.json", ".lock", "store.zarr"
_RESULTS = (
    "summary.json",
    "positions.csv",
    "report.html",
    "trials.csv",
    "trials.json",
    "best.toml",
    "ax.json",
)

_FIGURES = ("map", "tracks", "errors", "radii", "convergence", "anchors", "course", "settings")


Kind = Literal["run", "study", "sweep", "plan", "comparison"]


class WorkFolder:
    def __init__(self, path: str | Path, kind: Kind, store: str | None = None) -> None:
        if re.match(r"\w{2,}:/", str(path)):
            raise InputError(f"{path} is a URL, but results go in a local folder. Give the URL as --store.")
        self.path, self.kind = Path(path), kind
        self._elsewhere = store and BlockStore(store).location
        self.store = BlockStore(self._elsewhere or self.path / _STORE)

    @classmethod
    def of_run(cls, path: Path) -> "WorkFolder":
        """An existing run, with its store wherever that is."""
        mark = cls(path, "run")._mark()
        if mark is None or mark["kind"] != "run":
            raise InputError(f"{path} is not the folder of a run. Make one with `semikhorn run`.")
        return cls(path, "run", mark["store"])

    @property
    def begun(self) -> bool:
        return self._mark() is not None

    @property
    def identity(self) -> dict[str, str]:
        """The digests of the inputs of the work that was begun here."""
        return (self._mark() or {}).get("identity", {})

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other commands out. The system drops the lock with the process, however that ends."""
        mark, created = self._mark(), not self.path.exists()
        if self.path.is_file() or (mark["kind"] != self.kind if mark else any(self._foreign())):
            raise InputError(f"{self.path} is not empty and is not a {self.kind}, so it is left alone. Choose another.")
        lock = FileLock(self.path / _LOCK)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock.acquire(blocking=False)
        except Timeout:
            raise InputError(
                f"Another {self.kind} is at work in {self.path}. Wait, or choose another folder."
            ) from None
        except OSError as error:
            raise InputError(f"Cannot write in {self.path}: {error.strerror}. Choose another folder.") from error
        try:
            yield
        finally:
            if created and not self._mark() and not any(self._foreign()):
                shutil.rmtree(self.path, ignore_errors=True)
            lock.release()

    def check(self, identity: dict[str, str], overwrite: bool) -> None:
        """Refuse to mix this work with other work. ``identity`` holds a digest of each input, by name."""
        for place, found in ((self.path, self._mark()), (self.store.location, self.store.header())):
            changed = [k for k, v in identity.items() if found and found["identity"].get(k, v) != v]
            if changed and not overwrite:
                raise InputError(
                    f"{place} holds a {self.kind} with other {' and '.join(changed[:3])}. "
                    "Give --overwrite to replace it, or choose another folder."
                )

    def begin(self, identity: dict[str, str], overwrite: bool) -> None:
        """Resume the work that is in the folder or, with ``overwrite``, remove our own files and start afresh."""
        self.check(identity, overwrite)
        header = self.store.header()
        if overwrite:
            for name in (*_RESULTS, *(f"figures/{name}.{kind}" for name in _FIGURES for kind in ("png", "pdf"))):
                (self.path / name).unlink(missing_ok=True)
            for name in self.store.names() if header else []:
                self.store.remove(name)
        header = header if header and not overwrite else {}
        identity = header.get("identity", {}) | identity
        self._write_mark(identity)
        # The token tells this store from an older one at the same path on another node.
        self.store.write_header(header | {"identity": identity, "token": secrets.token_hex(8)})

    def _write_mark(self, identity: dict[str, str]) -> None:
        mark = {"format": FORMAT, "format_version": FORMAT_VERSION, "kind": self.kind, "store": self._elsewhere}
        write_json(self.path / _MARK, mark | {"identity": identity})

    def _foreign(self) -> Iterator[Path]:
        entries = self.path.iterdir() if self.path.is_dir() else []
        return (entry for entry in entries if entry.name != _LOCK and not entry.name.startswith(f".{_MARK}."))

    def _mark(self) -> dict[str, Any] | None:
        try:
            mark = json.loads((self.path / _MARK).read_bytes())
        except (OSError, ValueError):
            return None
        if not isinstance(mark, dict) or mark.get("format") != FORMAT:
            return None
        check_version(mark, self.path)
        return mark
