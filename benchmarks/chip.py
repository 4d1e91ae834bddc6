"""Many copies on one chip, and the trust model hardware. It needs the extra ``ibm``.

python benchmarks/chip.py [chips] [delays] [ideal] [faults] [edges] [misses]
"""

import itertools
import logging
import sys
from pathlib import Path

import numpy as np

import qndm_qrng as qq

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support import devices  # Simulated faults whose true entropy is known.

SHOTS = 100_000
SEEDS = range(3)


def table(*cells: object, head: bool = False) -> None:
    print("\n" * head + f"| {' | '.join(map(str, cells))} |", flush=True)
    if head:
        print("| --- " * len(cells) + "|")


def chips() -> None:
    heads = ("Device", "Copies", "Counted", "Bits per round", "QPU seconds", "Bits per QPU second")
    table(*heads, "With one copy", "Gain", head=True)
    for name in ("fake_fez", "fake_torino", "fake_boston", "fake_miami"):
        found = []
        for copies in ("max", 1):
            options = {"backend": name, "shots": SHOTS, "copies": copies}
            seconds = qq.submit("two-bit", **options, estimate_only=True)["qpu_seconds"]
            certificate = qq.run("two-bit", **options, sampler="fast", seed=1).certificate
            found.append((certificate, seconds, certificate["output_bits"] / seconds))
        (c, seconds, rate), (_, _, single) = found
        counted = sum(copy["passed"] for copy in c["copies"])
        figures = f"{c['output_bits'] / c['rounds']:.3f} {seconds:.0f} {rate:,.0f} {single:,.0f}"
        table(f"`{name}`", len(c["copies"]), counted, *figures.split(), f"{rate / single:.1f}x")


def delays() -> None:
    """The whole of Fez. The simulation knows no delay, so the bits are the same at both."""
    heads = ("Rounds", "Delay", "Jobs", "QPU seconds", "Cautious", "Bits per QPU second")
    table(*heads, "At the cautious figure", head=True)
    for shots in (SHOTS, 10 * SHOTS):
        options = {"backend": "fake_fez", "shots": shots, "copies": "max"}
        bits = qq.run("two-bit", **options, sampler="fast", seed=1).certificate["output_bits"]
        for delay in (250, 20):
            sent = qq.submit("two-bit", **options, rep_delay=delay / 1e6, estimate_only=True)
            prices = (sent["qpu_seconds"], sent["quick_qpu_seconds"])
            seconds = (f"{price:.1f}" for price in prices)
            rates = (f"{bits / price:,.0f}" for price in prices)
            table(f"{sent['rounds']:,}", f"{delay} µs", sent["jobs"], *seconds, *rates)


def ideal() -> None:
    table("Design", "One copy", "20 copies", head=True)
    for design in ("paper", "flat", "two-bit"):
        runs = [{}, {"trust": "hardware"}, {"copies": 20}]
        paper, *others = (len(qq.run(design, sampler="fast", seed=1, **r).bits) for r in runs)
        table(f"`{design}`", *(f"{100 * bits / paper:.1f} %" for bits in others))


def _rates(fault, copies: int, interleaved: bool) -> list[tuple[float, float, int]]:
    """For each seed: true and released bits per round, and the windows that failed."""
    shots, found = 300_000 // copies, []
    for seed in SEEDS:
        options = fault(copies, shots) | {"interleaved": interleaved, "seed": seed}
        record, surprisal = devices.simulate(copies, shots, **options)
        c = qq.analyze(record, trust="hardware").certificate
        found.append((surprisal / 3e5, c["output_bits"] / 3e5, c["health"]["failed_windows"]))
    return found


def faults() -> None:
    cases = {
        "none": lambda *_: {},
        "a step of 0.34 half-way": devices.step(0.17, 0.5),
        "the same step at 42 % of the run": devices.step(0.17, 0.42),
        "slow drift by 0.1": devices.slow_drift(0.05),
        "20 % memory": devices.memory(0.2),
        "mirrored partners": devices.mirrors(1, 1),
        "mirrored distant copies": devices.mirrors(1, 5),
        "20 % memory at lag 4": devices.memory(0.2, 4),
        "a period of three": devices.period(0.24, 3),
        "one dead copy": devices.one_dead,
        "90 % memory, echoed by an earlier copy": devices.memory_mirrored_backwards,
    }
    table("Fault", "Copies", "True", "Released", "Failed windows of 20", head=True)
    for label, fault in cases.items():
        for copies in (20,) if "cop" in label or "partner" in label else (1, 20):
            true, released, failed = min(_rates(fault, copies, True), key=lambda r: r[0] - r[1])
            table(label, copies, f"{true:.3f}", f"{released:.3f}", failed)
    sweeps = {
        "memory at lag 4": lambda x: devices.memory(x, 4),
        "a period of three": lambda x: devices.period(x / 2, 3),
        "a swing within every window": lambda x: devices.period(x / 2, 15_000),
        "mirrored distant copies": lambda x: devices.mirrors(x, 5),
    }
    table("Fault", "Strongest that passes unseen", "Smallest margin", head=True)
    for label, make in sweeps.items():
        unseen, margin = 0.0, 2.0
        for strength in (0.02 * k for k in range(1, 9)):
            for copies, interleaved in ((20, True), (1, False))[: 1 if "cop" in label else 2]:
                for true, released, failed in _rates(make(strength), copies, interleaved):
                    unseen = unseen if failed else strength
                    margin = min(margin, true - released)
        table(label, f"{unseen:.2f}", f"{margin:.3f}")


def _margin(copies: int, shots: int, era, rate, **options) -> float:
    record, surprisal = devices.changing_memory(copies, shots, era, rate, **options)
    released = qq.analyze(record, trust="hardware").certificate["output_bits"]
    return (surprisal - released) / (copies * shots)


def edges() -> None:
    """Memory that changes every so many shots, wherever the windows' edges fall."""
    runs = {
        "One copy": (1, "previous", (300_000, 292_500)),
        "4 copies, partner": (4, "partner", (70_000,)),
        "20 copies, both": (20, "both", (15_000,)),
    }
    rates = (0.1, 0.14, 0.18, 0.25, 0.35, 0.6, 0.85)
    firsts = {15_000: (0, 300, 1000, 2500, 7500), 3000: (0,), 1000: (0,), 300: (0,), 100: (0,)}
    table("Shots between changes", *runs, head=True)
    for period, offsets in firsts.items():
        smallest = []
        for copies, follows, lengths in runs.values():
            margins = []
            cases = itertools.product(lengths, offsets, rates, (True, False))
            for seed, (shots, offset, rate, interleaved) in enumerate(cases):
                era = (np.arange(shots) + period - offset) // period
                options = {"follows": follows, "interleaved": interleaved, "seed": seed}
                margins.append(_margin(copies, shots, era, rate, **options))
            smallest.append(f"{min(margins):.3f}")
        table(f"{period:,}", *smallest)


def misses() -> None:
    """Faults across 20 copies that the tests are known to be weak against."""
    table("Fault", "Rate", "True", "Released", head=True)
    for rate in (0.2, 0.3, 0.4):
        echoes = [(rate, copy, copy - 1, 5) for copy in range(1, 20)]
        record, surprisal = devices.simulate(20, 15_000, echoes=echoes)
        released = qq.analyze(record).certificate["output_bits"]
        label = "each copy echoes its partner, 5 shots late"
        table(label, rate, f"{surprisal / 3e5:.3f}", f"{released / 3e5:.3f}")
    for rate in (0.3, 0.8):
        rounds = devices.simulate(20, 15_000)[0].to_arrays()
        beta, rng = rounds["beta"].reshape(-1, 20), np.random.default_rng(1)
        parity = beta[:, 0:18:3] ^ beta[:, 1:18:3]
        beta[:, 2::3] = np.where(rng.random(parity.shape) < rate, parity, beta[:, 2::3])
        surprisal = 14 * 30_000 - np.log2((1 - rate) / 4 + rate * (beta[:, 2::3] == parity)).sum()
        record = qq.ShotRecord.from_arrays("two-bit", **rounds, simulated=True)
        released = qq.analyze(record).certificate["output_bits"]
        label = "six copies take the parity of two others"
        table(label, rate, f"{surprisal / 3e5:.3f}", f"{released / 3e5:.3f}")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    print("All bits here are simulated, and so pseudo-random.")
    for part in (chips, delays, ideal, faults, edges, misses):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
