"""Shots from a laboratory, as CSV in the forms that spreadsheets and scripts save it.

`opening` turns a file into lines, `finding` works out their `layout` from the first ones, `rows`
cuts each line into cells, and `rounds` decodes the cells.
"""

import itertools
from pathlib import Path

from qndm_qrng._common import log
from qndm_qrng.errors import InputError
from qndm_qrng.records.csv_reader.finding import LINES_NEEDED, find_layout
from qndm_qrng.records.csv_reader.opening import open_text, read_lines
from qndm_qrng.records.csv_reader.rounds import RoundCollector
from qndm_qrng.records.record import ShotRecord
from qndm_qrng.theory.design import Design


def read_csv(path: Path, design: Design) -> ShotRecord:
    notices: dict[str, str] = {}  # By topic, so that each is given once.
    try:
        with open_text(path) as text:
            batches = read_lines(text)
            head: list[str] = []
            while len(head) < LINES_NEEDED and (batch := next(batches, None)):
                head += batch
            layout = find_layout(head, notices)
            rounds = RoundCollector(layout, design, notices)
            for lines in itertools.chain([head[layout.header.row :]], batches):
                rounds.add(lines)
        record = rounds.finish()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    for notice in notices.values():
        log.warning("%s: %s", path, notice)
    return record
