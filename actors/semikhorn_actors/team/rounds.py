"""A whole method's rounds on Ray: the solver asks the station actors directly."""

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
    """Of each station's actor. Several may share one."""

    def __call__(self, question: Question, numbers: list[int]) -> list[bytes]:
        hosted, pickled = defaultdict[Any, list[int]](list), cloudpickle.dumps(question)
        for number in numbers:
            hosted[self.handles[number]].append(number)
        asked = [handle.answer.remote(question.part.code, pickled, own) for handle, own in hosted.items()]
        if question.function is None:
            # A station that does not hear that the talk is over has lost its state anyway.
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
