"""Stopping a job in the middle of its writing."""

import os


def fail_at_sync(monkeypatch, number, error):
    """Each file is synced before it gets its name, and its folder afterwards."""
    sync, calls = os.fsync, iter(range(10**6))

    def failing(descriptor):
        if next(calls) == number:
            raise error
        sync(descriptor)

    monkeypatch.setattr(os, "fsync", failing)
