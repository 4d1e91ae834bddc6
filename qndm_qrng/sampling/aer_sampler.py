"""Aer's SamplerV2, without its slowest step."""

from typing import Any

import numpy as np
from qiskit.primitives import BitArray, DataBin, SamplerPubResult
from qiskit_aer.primitives import SamplerV2


class QuickSampler(SamplerV2):  # type: ignore[misc]
    """Gives the same shots. Aer parses each one's hex string in Python, for half of its time.

    The hook is private: if Aer stops calling it, only the speed is lost.
    """

    def _postprocess_pub(
        self,
        result_memory: list[list[str]],
        shots: int,
        shape: tuple[int, ...],
        meas_info: list[Any],
        *rest: Any,
    ) -> SamplerPubResult:
        text = "".join(map("".join, result_memory))
        if len(text) != len("0x0") * shots * len(result_memory):  # More than four bits.
            return super()._postprocess_pub(result_memory, shots, shape, meas_info, *rest)
        # Each shot is the three characters 0x?, so every third one is a shot's hex digit.
        digits = text.encode()[2::3].translate(
            bytes.maketrans(b"0123456789abcdef", bytes(range(16)))
        )
        values = np.frombuffer(digits, np.uint8).reshape(*shape, shots, 1)
        registers = {
            info.creg_name: BitArray((values >> info.start) & (2**info.num_bits - 1), info.num_bits)
            for info in meas_info
        }
        return SamplerPubResult(DataBin(**registers, shape=shape), metadata={"shots": shots})
