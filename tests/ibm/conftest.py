import time

import numpy as np
import pytest

import qndm_qrng as qq


@pytest.fixture
def assert_holds():
    def check(path, jobs, chunks=1):
        """The run has these jobs' shots: each once, in the order taken, every bit in its place."""
        record = qq.read_shots(path)
        stored, settings, codes = record.to_arrays(), [], []
        for job in jobs:
            setting, shot, copy = np.indices(job.codes.shape).reshape(3, -1)
            order = np.lexsort((copy, setting, shot, setting * chunks // len(job.codes)))
            settings.append(setting[order])
            codes.append(job.codes.ravel()[order])
        found = 2 * (stored["beta"] % record.design.M) + stored["d1"]
        np.testing.assert_array_equal(found, np.hstack(codes))
        np.testing.assert_array_equal(
            2 * stored["lambda_index"] + stored["basis"], np.hstack(settings)
        )
        assert qq.verify(path) == []

    return check


@pytest.fixture(autouse=True)
def naps(monkeypatch):
    """Sleeping moves the clock on at once, for the package and the mock. Returns the sleeps."""
    now, sleep, taken = time.time, time.sleep, []
    monkeypatch.setattr(time, "time", lambda: now() + sum(taken))
    monkeypatch.setattr(time, "sleep", lambda s: taken.append(s) if s >= 0.5 else sleep(s))
    return taken
