"""The table of trust models. Each module here defines one `base.TrustModel`, named ``Model``.

They are imported on first use, so that ``--help`` can list them without NumPy.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from qndm_qrng.errors import InputError

if TYPE_CHECKING:
    from qndm_qrng.analysis.trust.base import TrustModel

MODELS = {
    "paper": "paper",
    "iid": "iid",
    "hardware": "hardware",
    "source-independent": "source_independent",
    "semi-device-independent": "semi_device_independent",
    "quantum-adversary": "quantum_adversary",
}


def model_named(name: object) -> "type[TrustModel]":
    if not isinstance(name, str) or name not in MODELS:
        raise InputError(f"trust must be one of {', '.join(MODELS)}, not {name!r:.60}")
    model: type[TrustModel] = import_module(f"{__name__}.{MODELS[name]}").Model
    return model
