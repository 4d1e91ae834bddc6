"""Defaults and choices, free of imports so that ``--help`` can read them at once."""


class Unchosen(str):
    """A default that can be told from the same word when a user gives it."""


DESIGN = "paper"
LAMBDAS = 30
SHOTS = 10_000
BACKEND = "aer"
DEVICE = "fake_fez"
SAMPLER = "shots"
TRUST = Unchosen("paper")
TRUST_FOR_COPIES = "hardware"
EPSILON = 1e-10
JOB_ROUNDS = 10_000_000  # IBM's limit on executions in one job.
MAX_COPIES = 64
SCHEDULE = "fixed"

SCHEDULES = ("fixed", "random")
SAMPLERS = ("shots", "fast")
EXPORT_FORMATS = ("csv", "symbols", "bits", "dieharder")

SEARCH_STARTS = 60
FRONTIER_STARTS = 10
