"""From a sampler's result to outcomes."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2, SamplerPubResult

from qndm_qrng._common import Bytes
from qndm_qrng.circuits.packing import register_names
from qndm_qrng.circuits.protocol import setting_values
from qndm_qrng.errors import BackendError
from qndm_qrng.records.block import symbol_of_code
from qndm_qrng.theory.design import Design


def decode(design: Design, codes: Bytes) -> Bytes:
    """From ``2 code + d1``, as measured, to ``2 symbol + d1``."""
    table = (2 * symbol_of_code(design)[:, None] + np.arange(2, dtype=np.uint8)).tobytes()
    # As a look-up in a table, translating bytes is faster than NumPy's indexing.
    return np.frombuffer(codes.tobytes().translate(table.ljust(256)), np.uint8).reshape(codes.shape)


def read_result(result: SamplerPubResult, lambdas: int, shots: int, copies: int = 1) -> Bytes:
    """``2 code + d1`` by ``[setting, shot, copy]``. Registers are read by name, not by position."""
    codes = []
    for d1_name, beta_name in register_names(copies):
        d1, beta = result.data[d1_name].array, result.data[beta_name].array
        if not d1.shape == beta.shape == (2 * lambdas, shots, 1):
            raise BackendError(
                f"the sampler returned shots in the shape {beta.shape[:-1]}, "
                f"not {(2 * lambdas, shots)}"
            )
        beta_mask = 2 ** result.data[beta_name].num_bits - 1
        codes.append(2 * (beta & beta_mask) + (d1 & 1))
    return np.concatenate(codes, axis=2)


def sample(
    sampler: BaseSamplerV2, circuit: QuantumCircuit, lambdas: int, shots: int, copies: int = 1
) -> Bytes:
    pub = (circuit, setting_values(circuit, lambdas))
    return read_result(sampler.run([pub], shots=shots).result()[0], lambdas, shots, copies)
