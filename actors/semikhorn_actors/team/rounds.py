"""The rounds of a user's whole method on Ray: the solver queries the station actors directly."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import cloudpickle
import ray

from semikhorn_dist.errors import RunError
from semikhorn_dist.parts.rounds import Question


@dataclass(frozen=True)
class ReachOnRay:
    handles: dict[int, Any]
    """The handle of each station's actor, by station number. Several stations may share one."""

    def __call__(self, question: Question, numbers: list[int]) -> list[bytes]:
        hosted, pickled = defaultdict[Any, list[int]](list), cloudpickle.dumps(question)
        for number in numbers:
            hosted[self.handles[number]].append(number)
        asked = [handle.answer.remote(question.part.code, pickled, own) for handle, own in hosted.items()]
        if question.function is None:
            # This message only ends the exchange. A station that misses it has lost its state anyway, so do not wait.
            return []
        answers: dict[int, bytes] = {}
        for own, reference in zip(hosted.values(), asked, strict=True):
            try:
                found = ray.get(reference)
            except ray.exceptions.RayError as error:
                raise RunError(
                    f"Station {own[0]} kept dying in round {question.number + 1} of the method "
                    f"({type(error).__name__}). Check its memory, and repeat the command."
                ) from None
            if isinstance(found, Exception):
                raise found
            answers |= zip(own, found, strict=True)
        return [answers[number] for number in numbers]
