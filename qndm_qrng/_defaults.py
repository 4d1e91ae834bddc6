"""Defaults and choices, free of imports so that ``--help`` can read them at once."""

DESIGN = "paper"
LAMBDAS = 30
SHOTS = 10_000
BACKEND = "aer"
DEVICE = "fake_fez"
SAMPLER = "shots"
TRUST = "paper"
TRUST_FOR_COPIES = "hardware"
EPSILON = 1e-10
MAX_COPIES = 64
SCHEDULE = "fixed"

SAMPLERS = ("shots", "fast")
EXPORT_FORMATS = ("csv", "symbols", "bits", "dieharder")

SEARCH_STARTS = 60
FRONTIER_STARTS = 10
