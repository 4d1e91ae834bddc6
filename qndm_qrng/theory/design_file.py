"""Designs as JSON."""

import json
import re
from pathlib import Path

import numpy as np

from qndm_qrng._common import Complexes, Json, log, show
from qndm_qrng._files import detect_encoding, read_limited
from qndm_qrng.errors import InputError
from qndm_qrng.theory.design import Design

MAX_BYTES = 1_000_000

_KEYS = ("initial_state", "unitaries", "a", "A", "M", "name", "witness_bins", "channels")
# What word processors and web pages put in place of JSON's own characters.
_TYPOGRAPHY = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u201c": '"', "\u201d": '"', "\u00a0": " ", "\ufeff": " "}
)


def design_to_json(design: Design) -> Json:
    def pairs(array: Complexes) -> list[object]:
        if array.ndim > 1:
            return [pairs(row) for row in array]
        return [[value.real, value.imag] for value in array.tolist()]

    fields: Json = {
        "name": design.name,
        "initial_state": pairs(design.initial_state),
        "unitaries": [pairs(unitary) for unitary in design.unitaries],
        "a": list(design.a),
        "A": list(design.A),
        "M": design.M,
    }
    if design.witness_bins is not None:
        fields["witness_bins"] = list(design.witness_bins)
    if design.channels is not None:
        fields["channels"] = [None if kraus is None else pairs(kraus) for kraus in design.channels]
    return fields


def design_from_json(fields: object, name: str = "custom") -> Design:
    if not isinstance(fields, dict):
        raise InputError("a design is a JSON object with initial_state and unitaries")
    known: Json = {}
    unknown = []
    for key, value in fields.items():
        canonical = _canonical(key)
        if canonical is None:
            unknown.append(key)
        elif canonical in known:
            raise InputError(f"the key {canonical} is given twice")
        else:
            known[canonical] = value
    known = {"name": name} | {key: value for key, value in known.items() if value is not None}
    for required in ("initial_state", "unitaries"):
        if required not in known:
            raise InputError(f"the key {required} is missing; the keys are {show(list(fields))}")
    state = known["initial_state"]
    known["initial_state"] = _numbers("initial_state", state, axes=2 if _is_matrix(state) else 1)
    known["unitaries"] = _numbers("unitaries", known["unitaries"], axes=3)
    if isinstance(known.get("channels"), list):
        known["channels"] = [
            None if entry is None else _numbers(f"channels[{index}]", entry, axes=3)
            for index, entry in enumerate(known["channels"])
        ]
    for key in known.keys() & {"a", "A", "M", "witness_bins"}:
        known[key] = _unquoted(key, known[key])
    # A label is no reason to refuse a design.
    label = "".join(c if c.isprintable() else " " for c in str(known["name"]))
    known["name"] = label[:200] or name
    if unknown:
        log.warning("ignored unknown keys of the design: %s", show(unknown))
    return Design(**known)


def read_design(path: Path) -> Design:
    data = read_limited(path, MAX_BYTES, "the design file")
    encoding = detect_encoding(data)
    # In Japanese and Chinese code pages, the second byte of a letter can be a backslash.
    if encoding == "cp1252" and re.search(rb"[\x81-\xfe]\\[^\\/bfnrtu]", data):
        encoding = "cp932"
    text = data.decode(encoding, errors="replace")
    try:
        return design_from_json(_parse(text), name=path.stem)
    except InputError as error:
        raise InputError(f"design file {path}: {error}") from error


def design_file_bytes(design: Design) -> bytes:
    lines = [
        f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in design_to_json(design).items()
    ]
    return ("{\n" + ",\n".join(lines) + "\n}\n").encode()


def _parse(text: str) -> object:
    def unique(pairs: list[tuple[str, object]]) -> Json:
        if len(dict(pairs)) < len(pairs):
            raise InputError("a key is given twice")
        return dict(pairs)

    try:
        try:
            return json.loads(text, object_pairs_hook=unique)
        except json.JSONDecodeError:
            return json.loads(text.translate(_TYPOGRAPHY), object_pairs_hook=unique)
    except json.JSONDecodeError as error:
        raise InputError(
            f"not valid JSON at line {error.lineno}, column {error.colno}: {error.msg}"
        ) from error
    except (RecursionError, ValueError) as error:
        raise InputError(f"not usable JSON: {error}") from error


def _canonical(key: str) -> str | None:
    """The known key that this one spells. Only a and A are told apart by case."""
    key = key.strip()
    if key in _KEYS:
        return key
    folded = key.lower().replace(" ", "_").replace("-", "_")
    return next((known for known in _KEYS if known.lower() == folded), None)


def _numbers(where: str, value: object, axes: int) -> object:
    """Lists nested so deep, of entries that are each a number or ``[re, im]``."""
    if isinstance(value, list) and axes > 0:
        return [_numbers(f"{where}[{index}]", item, axes - 1) for index, item in enumerate(value)]
    if isinstance(value, list) and len(value) == 2:
        return complex(_real(where, value[0]), _real(where, value[1]))
    return _real(where, value)


def _is_matrix(state: object) -> bool:
    """Whether a state is a density matrix, and not a list of amplitudes.

    A qubit's two rows of two numbers could be either, so the reading that fits better is taken.
    Where both fit exactly, the state is pure and they agree.
    """
    if not isinstance(state, list) or not state or not all(isinstance(x, list) for x in state):
        return False
    entries = [entry for row in state for entry in row]
    if any(len(row) != 2 for row in state) or any(isinstance(entry, list) for entry in entries):
        return True
    if len(state) != 2:
        return False
    matrix = np.array(_numbers("initial_state", state, axes=2))
    with np.errstate(all="ignore"):  # An infinity is refused later, by name.
        off_as_amplitudes = abs((matrix**2).sum() - 1)
        off_as_matrix = abs(matrix.trace() - 1) + abs(matrix[0, 1] - matrix[1, 0])
    return bool(off_as_matrix + 1e-12 < off_as_amplitudes)


def _unquoted(where: str, value: object) -> object:
    if isinstance(value, list):
        return [_real(where, item) if isinstance(item, str) else item for item in value]
    return _real(where, value) if isinstance(value, str) else value


def _real(where: str, value: object) -> float:
    try:
        if isinstance(value, str):
            return float(value.translate(_TYPOGRAPHY).replace(",", "."))
        if isinstance(value, int | float) and not isinstance(value, bool):
            return float(value)
    except (ValueError, OverflowError):
        pass
    raise InputError(f"{where} must be a number or [re, im], not {show(value)}")
