"""The errors that a user can meet."""

import pickle

import pytest

import qndm_qrng as qq


def test_every_error_survives_pickling(folder, ibm):
    (folder / "certificate.json").write_text("{}")
    ibm.before["usage"], errors = lambda: 403, []
    for call in (lambda: qq.open_run(folder), lambda: qq.submit(backend="ibm_manila")):
        with pytest.raises(qq.QndmError) as caught:
            call()
        errors.append(caught.value)
    errors += [getattr(qq, name)("text") for name in qq.__all__ if name.endswith("Error")]
    for error in errors:
        error.add_note("note")
        copy = pickle.loads(pickle.dumps(error))
        assert (type(copy), str(copy), vars(copy)) == (type(error), str(error), vars(error))
