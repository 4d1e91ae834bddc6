"""Between typed records and JSON. A record is checked here, once, as it is read."""

from typing import TypeVar

import msgspec

from qndm_qrng._common import Json
from qndm_qrng.errors import InputError

T = TypeVar("T")


def to_json(record: object) -> Json:
    return dict(msgspec.json.decode(msgspec.json.encode(record)))


def from_json(kind: type[T], fields: object) -> T:
    """Unknown keys are ignored. A missing key or a wrong type raises, and is named."""
    try:
        return msgspec.convert(fields, kind)
    except msgspec.ValidationError as error:
        raise InputError(str(error)) from error
