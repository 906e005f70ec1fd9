"""List the kernels that the demo calls, for the first run on a machine to compile ahead, and say what each costs."""

import tempfile

import numba
from numba.core.event import install_recorder

import semikhorn_dist as sk
from benchmarks.common import print_header, print_row
from semikhorn_actors.machine.precompile import LISTING


def main() -> None:
    with tempfile.TemporaryDirectory() as empty, install_recorder("numba:compile") as recorder:
        vars(numba.config)["CACHE_DIR"] = empty
        scene = sk.simulate(sk.Scenario())
        sk.SemiKhorn().fit(scene, sk.Anchors.draw(scene.positions, 0.14))
    print_header("Kernel", "Seconds to compile")
    lines, begun = [], []
    for moment, event in recorder.buffer:
        if event.is_start:
            begun.append(moment)
            continue
        seconds, kernel = moment - begun.pop(), event.data["dispatcher"].py_func
        # What a kernel calls is compiled with it.
        if not begun and kernel.__module__.startswith(sk.__name__):
            lines.append(f"{kernel.__module__} {kernel.__name__} {tuple(event.data['args'])!r}\n")
            print_row(f"{kernel.__module__}.{kernel.__name__}", seconds)
    LISTING.write_text("".join(lines))


if __name__ == "__main__":
    main()
