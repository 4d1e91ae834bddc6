"""Designs as files."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from support.strategies import designs

import qndm_qrng as qq
from qndm_qrng.theory.design_file import design_from_json, design_to_json

EYE = np.eye(3).tolist()
CLEAN = '{"name": "caf\u00e9", "initial_state": [0.6, [0, -0.8], 0],\n"unitaries": [%s]}' % EYE  # noqa: UP031


@given(designs())
def test_json_holds_a_design_exactly(design):
    assert design_from_json(json.loads(json.dumps(design_to_json(design)))) == design


@pytest.mark.parametrize("name", ["paper", "flat", "two-bit", "classical"])
def test_a_saved_design_reads_back_and_is_never_overwritten(name):
    qq.save_design(name, "d.json")
    with pytest.raises(qq.InputError, match="already exists"):
        qq.save_design(qq.paper_family(0.75), "d.json")
    assert qq.load_design("d.json") == qq.load_design(name)


@pytest.mark.parametrize(
    "data",
    [
        *(CLEAN.encode(e) for e in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        CLEAN.replace("\n", "\r\n\r\n").encode(),
        CLEAN.replace("-", "\u2212").encode(),
        CLEAN.replace("initial_state", "Initial State").encode(),
        CLEAN.replace("0.6", '"0,6"').encode(),
        CLEAN.replace('"name"', "\u201cname\u201d").encode(),
        CLEAN.replace(
            "{", '{"M": "3.0", "a": null, "A": ["-1", 1, 1.0], "note": "from the lab", '
        ).encode(),
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(data):
    Path("d.json").write_bytes(data)
    assert qq.load_design("d.json") == qq.Design([0.6, -0.8j, 0], [EYE], name="caf\u00e9")


@pytest.mark.parametrize(
    ("name", "encoding", "expected"),
    [("a\\tb", "ascii", "a b"), ("", "ascii", "d"), ("\u8868", "cp932", "\u8868")],
)
def test_no_name_makes_a_file_unreadable(name, encoding, expected):
    Path("d.json").write_text(CLEAN.replace("caf\u00e9", name), encoding=encoding)
    assert qq.load_design("d.json").name == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CLEAN[:-1], "line 2"),
        ("[]", "JSON object"),
        ('{"initial_state": [1, 0, 0]}', "unitaries is missing"),
        (CLEAN.replace("0.6", '"a lot"'), r"initial_state\[0\] must be a number"),
        (CLEAN.replace("{", '{"M": 3, "M": 5, '), "twice"),
        ("[" * 100_000, "JSON"),
        (" " * 1_000_001, "limit"),
    ],
    ids=range(7),
)
def test_a_bad_file_is_refused_with_its_name_and_cause(text, cause):
    Path("d.json").write_text(text, encoding="utf-8")
    with pytest.raises(qq.InputError, match=f"d.json.*{cause}"):
        qq.load_design("d.json")
