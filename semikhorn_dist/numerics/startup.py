"""Choose Numba's threading layer and cache folder, which must happen before the first kernel is declared.

The package's import does this, so nothing here imports Numba unless it has to.
"""

import atexit
import ctypes
import os
import shutil
import site
import stat
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

_TBB = "libtbb.so.12"


def prepare_kernels() -> None:
    _choose_threads()
    _choose_cache()


def _choose_threads() -> None:
    """Load pip's copy of TBB, which Numba does not find itself. TBB's idle threads yield, and it survives a fork."""
    for prefix in (sys.prefix, sys.base_prefix, f"{sys.prefix}/local", site.getuserbase()):
        with suppress(OSError):
            ctypes.CDLL(f"{prefix}/lib/{_TBB}")
            break
    # For Faiss, and for Numba where there is no TBB. A spinning thread takes the core that its peer waits for.
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")


def cache_folder() -> Path | None:
    """The first of Numba's places for compiled code that can be written: the user's choice, the package, HOME."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111, as Path's can raise
    places = (os.environ.get("NUMBA_CACHE_DIR"), Path(__file__).with_name("__pycache__"), f"{home}/numba")
    return next((Path(place) for place in places if place and _writable(Path(place))), None)


def _choose_cache() -> None:
    """Provide a cache folder if none is writable, since Numba refuses to declare a cached kernel without one."""
    if cache_folder():
        return
    try:
        os.environ["NUMBA_CACHE_DIR"] = _private_folder()
    except OSError:
        from numba.core.dispatcher import Dispatcher

        # No folder at all can be written, so each process compiles for itself. Numba has no switch for that.
        setattr(Dispatcher, "enable_caching", lambda _: None)  # noqa: B010
    if "numba" in sys.modules:
        sys.modules["numba"].config.reload_config()


def _writable(folder: Path) -> bool:
    return os.access(next(path for path in (folder, *folder.absolute().parents) if os.access(path, os.F_OK)), os.W_OK)


def _private_folder() -> str:
    """A temporary folder that no other user can write, since what is cached there gets run."""
    if hasattr(os, "getuid"):
        folder = Path(tempfile.gettempdir(), f"semikhorn-kernels-{os.getuid()}")
        with suppress(FileExistsError):
            folder.mkdir(0o700)
        found = folder.lstat()
        if found.st_uid == os.getuid() and found.st_mode == stat.S_IFDIR | 0o700:
            return str(folder)
    name = tempfile.mkdtemp(prefix="semikhorn-kernels-")
    atexit.register(shutil.rmtree, name, ignore_errors=True)
    return name
