"""What placing new samples costs, alone and on a shared machine, for the speed benchmark."""

import multiprocessing
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

import semikhorn_dist as sk
from benchmarks.common import Cost, compare, cost_here

SAMPLES, SINGLES = 2048, 200


@cache
def _scene() -> tuple[np.ndarray, sk.Anchors, np.ndarray]:
    """The CSI and the anchors of a survey, and new CSI."""
    dataset = sk.simulate(sk.Scenario(users=2 * SAMPLES))
    old, new = np.split(np.stack([station.values[:] for station in dataset.stations], axis=1), 2)
    return old, sk.Anchors.draw(dataset.positions[:SAMPLES], 0.14), new


def _fit() -> Any:
    return sk.SemiKhorn().fit(*_scene()[:2])


_model = cache(_fit)


def _place_batch() -> None:
    _model().predict(_scene()[2])


def _place_singly() -> None:
    for sample in _scene()[2][:SINGLES]:
        _model().predict(sample[None])


def _cost(work: Callable[[], object], samples: int = 1) -> Cost:
    cost = cost_here(work, 3)
    return Cost(cost.seconds / samples, cost.gigabytes, None)


def against_refit() -> None:
    each, refit = _cost(_place_batch, SAMPLES), _cost(_fit)
    ratio = f"{refit.seconds / each.seconds:,.0f}× faster"
    compare("`locate`, per sample in a batch, against a refit without Ray", each, refit, ratio)


def single() -> None:
    alone, among = _cost(_place_singly, SINGLES), _cost(_place_batch, SAMPLES)
    compare("`predict` of one sample, against one in a batch", alone, among)


def shared() -> None:
    for name, work, samples in (("`predict` of one sample", _place_singly, SINGLES), ("A fit", _fit, 1)):
        alone = _cost(work, samples)
        with _rival(work):
            compare(f"{name} while a second process does likewise, against alone", _cost(work, samples), alone)


@contextmanager
def _rival(work: Callable[[], object]) -> Iterator[None]:
    fresh = multiprocessing.get_context("spawn")
    ready = fresh.Event()
    process = fresh.Process(target=_repeat, args=(work, ready))
    process.start()
    try:
        while not ready.wait(1):
            if not process.is_alive():
                raise RuntimeError("The second process has died.")
        yield
    finally:
        process.kill()
        process.join()


def _repeat(work: Callable[[], object], ready: Any) -> None:
    while True:
        work()
        ready.set()
