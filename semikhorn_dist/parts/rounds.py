"""How a whole method talks to the stations, in as many rounds as it likes.

Messages and answers are pickled, in one process too. So both ends always have their own copies, and the bytes are
counted alike wherever the stations run.
"""

import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np

from semikhorn_dist.data import StationData
from semikhorn_dist.errors import RunError
from semikhorn_dist.parts.links import Links
from semikhorn_dist.parts.part import Part


class StateLost(RunError):
    """A station was restarted between two rounds, so the method must begin again."""


@dataclass(frozen=True)
class Question:
    part: Part
    talk: str
    """The identifier of a session: a series of rounds that share the stations' state."""
    number: int
    """The number of the round, from 0."""
    function: Callable[[Links, Any], Any] | None
    """The function to run at each station. None ends the session."""
    message: bytes


Reach = Callable[[Question, list[int]], list[bytes]]
"""A function that puts a question to the stations with these numbers, and returns their answers in that order."""


class Respondent:
    """The stations' end of the rounds. ``data_of`` gives a station's samples by its number."""

    def __init__(self, data_of: Callable[[int], StationData]) -> None:
        self._data_of = data_of
        self._talks: dict[tuple[str, int], tuple[Links, int]] = {}

    def __call__(self, question: Question, numbers: list[int]) -> list[bytes]:
        return [self._answer(question, number) for number in numbers]

    def _answer(self, question: Question, station: int) -> bytes:
        links, rounds = self._talks.pop((question.talk, station), (None, 0))
        if question.function is None:
            return b""
        if rounds != question.number:
            raise StateLost(f"Station {station} was restarted, and has lost what it knew from earlier rounds.")
        links = Links(station, self._data_of(station)) if links is None else links
        self._talks[question.talk, station] = links, rounds + 1
        with question.part.running(f"at station {station}"):
            return cloudpickle.dumps(question.function(links, cloudpickle.loads(question.message)))


class Stations:
    """The stations, as a whole method of your own reaches them. The data stays where it was heard.

    The run makes this object, and hands it to the method.

    Parameters
    ----------
    part : Part
        The method's code, which the stations import.
    numbers : list of int
        The stations' numbers in the dataset, in the order of the answers and of ``survey.poses``.
    reach : callable
        Carries a question to the stations, and brings their answers back.

    Examples
    --------
    This method puts each sample at the mean of the anchors that have the same loudest station:

    >>> import numpy as np
    >>> import semikhorn_dist as sk
    >>> def cells(stations, survey):
    ...     loudest = np.argmax(stations.map(lambda links, message: links.power), axis=0)
    ...     return np.array([np.nanmean(survey.anchors[loudest == own], axis=0) for own in loudest])
    >>> scene = sk.simulate(sk.Scenario(users=100, antennas=4))
    >>> sk.SemiKhorn(method=cells).fit_predict(scene, sk.Anchors.draw(scene.positions, 0.3)).shape
    (100, 2)
    """

    def __init__(self, part: Part, numbers: list[int], reach: Reach) -> None:
        self.numbers = numbers
        """The stations' numbers in the dataset, in the order of the answers and of ``survey.poses``."""
        self.bytes_sent = np.zeros(len(numbers), np.int64)
        self.bytes_received = np.zeros(len(numbers), np.int64)
        self.rounds = 0
        self.lost: StateLost | None = None
        self._part, self._reach, self._talk = part, reach, secrets.token_hex(8)

    def __len__(self) -> int:
        return len(self.numbers)

    def map(self, function: Callable[[Links, Any], Any], message: Any = None) -> list[Any]:
        """Run ``function(links, message)`` at every station, on all its samples, and return the results in a list."""
        question = Question(self._part, self._talk, self.rounds, function, cloudpickle.dumps(message))
        self.rounds += 1
        try:
            answers = self._reach(question, self.numbers)
        except StateLost as error:
            self.lost = error
            raise
        self.bytes_received += len(question.message)
        self.bytes_sent += [len(answer) for answer in answers]
        return [cloudpickle.loads(answer) for answer in answers]

    def close(self) -> None:
        """Let the stations forget their state."""
        self._reach(Question(self._part, self._talk, self.rounds, None, b""), self.numbers)


@contextmanager
def talking(part: Part, numbers: list[int], reach: Reach) -> Iterator[Stations]:
    stations = Stations(part, numbers, reach)
    try:
        yield stations
        # The method may have caught the error, and gone on without what the station knew.
        if stations.lost:
            raise stations.lost
    finally:
        stations.close()
