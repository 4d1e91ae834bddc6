"""Defaults and choices, free of imports so that ``--help`` can read them at once."""


class Default(str):
    """A value that the user left out. Its type tells it from the same word when they give it."""


class DefaultNumber(int):
    """Like `Default`, for a whole number."""


class DefaultFloat(float):
    """Like `Default`, for a real number."""


DESIGN: str = Default("paper")
LAMBDAS: int = DefaultNumber(30)
SHOTS: int = DefaultNumber(10_000)
BACKEND = "aer"
DEVICE = "fake_fez"
SAMPLER = "shots"
TRUST = Default("paper")
TRUST_FOR_COPIES = "hardware"
EPSILON = 1e-10
JOB_ROUNDS: int = DefaultNumber(10_000_000)  # Left out, it counts executions and not rounds.
MAX_COPIES = 64
NO_NOISE: float = DefaultFloat(0.0)
SCHEDULE: str = Default("fixed")

# What takes the place of a default under one trust model, or under one schedule.
DESIGN_FOR_TRUST = {"quantum-adversary": "fringe"}
SCHEDULE_FOR_TRUST = {"quantum-adversary": "spot-check"}
LAMBDAS_FOR_SCHEDULE = {"spot-check": 24}

SCHEDULES = ("fixed", "random", "spot-check")
SAMPLERS = ("shots", "fast")
EXPORT_FORMATS = ("csv", "symbols", "bits", "dieharder")

SEARCH_STARTS = 60
FRONTIER_STARTS = 10
