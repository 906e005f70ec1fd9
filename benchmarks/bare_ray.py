"""The floor under any run: start Ray, start seven actors that import Numba and Zarr, and stop."""

from importlib import import_module
from typing import Any

from semikhorn_actors.runtime import ray_session


class Idle:
    def load(self) -> None:
        for name in ("numba", "zarr"):
            import_module(name)


def main() -> None:
    with ray_session(None):
        import ray

        kind: Any = ray.remote(num_cpus=0)(Idle)
        actors = [kind.remote() for _ in range(7)]
        ray.get([actor.load.remote() for actor in actors])


if __name__ == "__main__":
    main()
