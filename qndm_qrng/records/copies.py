"""The order of the copies, in a file and in arrays alike."""

import numpy as np

from qndm_qrng._common import Bytes, Ints, Settings
from qndm_qrng.errors import InputError


class ShotChecker:
    """Checks that each shot has the copies 0, 1, ... in turn, all in one setting."""

    def __init__(self, item: str) -> None:
        self._item = item  # What a message counts: rows or rounds.
        self._copies: int | None = None  # Unknown until the second shot begins.
        self._rounds, self._last_setting, self._last_place = 0, 0, 0

    def add(self, copies: Bytes | Settings, settings: Settings, places: Ints) -> None:
        """The next rounds: for each its copy, its setting and its place, for messages."""
        positions = self._rounds + np.arange(len(copies))
        shot_starts = positions[(copies == 0) & (positions > 0)]
        if self._copies is None and len(shot_starts):
            self._copies = int(shot_starts[0])
        expected = positions if self._copies is None else positions % self._copies
        previous_settings = np.append(self._last_setting, settings[:-1])
        out_of_turn = copies != expected
        faulty = out_of_turn | ((expected > 0) & (settings != previous_settings))
        if faulty.any():
            first = faulty.argmax()
            place = f"{self._item} {places[first]}"
            if out_of_turn[first]:
                raise InputError(
                    f"{place}: copy is '{copies[first]}'; expected {expected[first]}, since the "
                    f"{self._item}s of one shot follow each other in the order of the copies, "
                    "counted from 0"
                )
            raise InputError(f"{place}: the copies of one shot must share lambda and the basis")
        self._rounds += len(copies)
        self._last_setting, self._last_place = int(settings[-1]), int(places[-1])

    def finish(self) -> int:
        """The number of copies."""
        if self._copies is None:
            return max(self._rounds, 1)
        if left_over := self._rounds % self._copies:
            place = f"{self._item} {self._last_place}"
            raise InputError(f"{place}: the last shot has {left_over} of its {self._copies} copies")
        return self._copies
