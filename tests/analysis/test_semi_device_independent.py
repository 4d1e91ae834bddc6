"""The model that trusts only the couplings: its polytope, its factors, and devices that cheat."""

import itertools
import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from qiskit import QuantumCircuit
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Statevector, random_unitary
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeBrisbane, FakeFez
from scipy.optimize import linprog
from support import oracles
from support.strategies import seeds

import qndm_qrng as qq
from qndm_qrng.analysis import polytope
from qndm_qrng.analysis.trust import semi_device_independent as model
from qndm_qrng.circuits.rotations import rotations_reaching_d2
from qndm_qrng.records.manifest import Options

TRUST = "semi-device-independent"
PEAK = qq.load_design("peak")
GRID = 2 * np.pi * np.arange(30) / 30


def waves(frequencies, grid=GRID):
    angles = np.outer(grid, frequencies)
    return np.hstack([np.ones((len(grid), 1)), np.cos(angles), np.sin(angles)])


def off_the_span(chances, frequencies):
    basis = waves(frequencies)
    return abs(chances - basis @ np.linalg.lstsq(basis, chances)[0]).max()


def test_the_design_peak():
    exact = qq.predict(PEAK)
    assert exact.quasi_probability[-1] == pytest.approx(-0.5)
    np.testing.assert_allclose(exact.beta_by_lambda[:, 1], (1 - np.cos(GRID)) / 2, atol=1e-12)
    assert polytope.event(PEAK, 30) == polytope.event(qq.load_design("paper"), 30) == (1,)


@pytest.mark.parametrize(
    ("frequencies", "lambdas"), [((1, 2), 30), ((2,), 30), ((2, 4, 6), 13), ((1, 2), 9)]
)
def test_no_vertex_is_missing(frequencies, lambdas):
    """In any direction, a linear program over the conditions gets no further than a vertex."""
    basis = waves(frequencies, 2 * np.pi * np.arange(lambdas) / lambdas)
    corners, limits = polytope.vertices(frequencies, lambdas), np.repeat([1, 0], lambdas)
    for direction in np.random.default_rng(0).normal(size=(60, lambdas)):
        found = linprog(direction @ basis, np.vstack([basis, -basis]), limits, bounds=(None, None))
        assert (corners @ direction).min() == pytest.approx(found.fun, abs=1e-7)


def test_the_rate_is_proportional_to_the_bin_that_the_paper_maximises():
    for design in (qq.paper_family(), qq.paper_family(0.73, 0.4)):
        swing = abs(qq.predict(design).quantum_part[-1])
        assert qq.limiting_rates(design)[TRUST] == pytest.approx(0.845 * swing, rel=2e-3)
    assert qq.limiting_rates("flat")[TRUST] == qq.limiting_rates("two-bit")[TRUST] == 0


@pytest.mark.parametrize("power", [0.02, 1.0])
def test_the_factors_meet_their_condition_for_each_basis_and_on_mixtures(power):
    rng = np.random.default_rng(0)
    shares = rng.dirichlet(np.ones(9), 2) * (np.arange(9) != 4)
    shares /= shares.sum(axis=1, keepdims=True)
    tables = model.estimation_factors(PEAK, tuple(map(tuple, shares)), power)
    corners = polytope.vertices((1, 2), 9)
    points = np.vstack([corners, rng.dirichlet([0.05] * len(corners), 200) @ corners]).clip(0, 1)
    lifted = np.stack([1 - points, points], axis=1) ** (1 + power)
    loads = np.einsum("acl,vcl,sl->asv", tables, lifted, shares).max(axis=(1, 2))
    assert (loads > 0.999).all() and (loads <= 1).all()


@pytest.mark.parametrize("epsilon", [0.25])
def test_no_adaptive_choice_of_vertices_beats_the_estimate_more_often_than_epsilon(epsilon):
    """The best of all strategies over three rounds, each with a lambda that it cannot foresee."""
    (factors, *_), corners = (
        model.estimation_factors(PEAK, ((1 / 9,) * 9,), 1.0),
        polytope.vertices((1, 2), 9),
    )
    chances = np.hstack([1 - corners, corners])
    steps = chances * factors.ravel()

    def best_chance(evidence, rounds, bound):
        if not rounds:
            return evidence > bound
        return (best_chance(evidence[..., None, None] * steps, rounds - 1, bound) * chances).sum(
            -1
        ).max(-1) / 9

    def overall(bound):
        firsts = np.array(
            [best_chance(np.array(step), 2, bound) for step in np.unique(steps.round(9))]
        )
        return (firsts[np.unique(steps.round(9), return_inverse=True)[1]] * chances).sum(
            -1
        ).max() / 9

    assert overall(1 / epsilon) <= epsilon
    assert overall(1.0) > 0.1


def cheat(chances, settings, seed=0):
    """Rounds that look like peak's, from a device that gives beta = 0 with these chances."""
    rng = np.random.default_rng(seed)
    hit = rng.random(len(settings)) < chances
    ones = np.array([oracles.evolve(PEAK, x).sum(axis=1)[:, 1] for x in GRID]).ravel()
    rounds = {
        "lambda_index": settings // 2,
        "basis": settings % 2,
        "d1": (rng.random(len(settings)) < ones[settings]).astype(int),
        "beta": np.where(hit, 0, 2),
    }
    return rounds, -np.log2(np.where(hit, chances, 1 - chances)).sum()


def random_settings(size=300_000, seed=1):
    return np.random.default_rng(seed).integers(60, size=size)


def bits(rounds, **options):
    return oracles.judge(rounds, PEAK, trust=TRUST, **options).certificate["output_bits"]


@pytest.mark.parametrize("schedule", ["fixed", "random"])
def test_the_worst_mixture_of_vertices_leaves_more_unknown_than_is_released(schedule):
    rate, weights, _ = polytope.least_entropy((1 - np.cos(GRID)) / 2, (1, 2))
    settings = random_settings() if schedule == "random" else np.arange(60).repeat(5000)
    chosen = np.random.default_rng(2).choice(len(weights), len(settings), p=weights.clip(0))
    rounds, surprisal = cheat(polytope.vertices((1, 2), 30)[chosen, settings // 2], settings)
    assert surprisal / 300_000 == pytest.approx(rate, rel=0.02)
    assert 0.38 * 300_000 < bits(rounds, schedule=schedule) < surprisal


def test_a_device_that_adapts_its_vertices_to_its_lead_at_a_loose_epsilon():
    """It plays the worst mixture until it is ahead, and then gives away nothing more."""
    rng, runs, size, epsilon = np.random.default_rng(0), 400, 2000, 0.2
    judge = model.Model(PEAK, 9, Options(TRUST, schedule="random"))
    weights = polytope.least_entropy(polytope.event_chances(PEAK, 9), (1, 2))[1].clip(0)
    corners, every = polytope.vertices((1, 2), 9), np.arange(runs)
    power = model.choose_power(size, epsilon / 4, model._POWER_SCALE)
    gains = np.log2(model.estimation_factors(PEAK, ((1 / 9,) * 9,), power)[0]) / power
    counts, (surprisal, evidence) = np.zeros((runs, 9, 2, 4, 2), int), np.zeros((2, runs))
    for _ in range(size):
        index, vertex = rng.integers(9, size=runs), rng.choice(len(weights), runs, p=weights)
        chance = corners[vertex, index] * (evidence + math.log2(epsilon) / power < surprisal)
        hit = (rng.random(runs) < chance).astype(int)
        counts[every, index, 0, 2 - hit, 0] += 1
        surprisal -= np.log2(np.where(hit, chance, 1 - chance))
        evidence += gains[hit, index]
    budgets = np.array([judge.credit_counts(own, epsilon) for own in counts])
    assert (budgets > surprisal).mean() <= epsilon and np.median(budgets) > 0.2 * size


def test_the_three_branch_device_gets_no_bits():
    certificate = qq.analyze(qq.three_branch_device(seed=1)[0], trust=TRUST).certificate
    assert certificate["witness"]["passed"] and not certificate["certified"]
    assert certificate["entropy"]["bits"] == 0


def test_a_device_with_a_clock_passes_a_fixed_schedule_and_fails_a_random_one():
    """Its maker draws every beta beforehand, for the lambda that she expects."""
    expected = np.arange(60).repeat(5000)
    planned = cheat((1 - np.cos(GRID[expected // 2])) / 2, expected)[0]["beta"] == 0
    for schedule, settings in (("fixed", expected), ("random", random_settings())):
        rounds, surprisal = cheat(planned.astype(float), settings)
        certificate = oracles.judge(rounds, PEAK, trust=TRUST, schedule=schedule).certificate
        assert surprisal == 0 and (certificate["entropy"]["bits"] > 0) == (schedule == "fixed")
        assert certificate["certified"] == (schedule == "fixed") == ("no clock" in str(certificate))


def test_a_basis_that_gives_lambda_away_earns_nothing():
    """X is used near lambda = 0 and Y near pi, but for a few rounds. Beta follows the basis."""
    rng = np.random.default_rng(0)
    index = rng.integers(30, size=300_000)
    basis = (rng.random(300_000) < 0.01 + 0.49 * (1 - np.cos(GRID[index]))).astype(int)
    rounds, surprisal = cheat(basis.astype(float), 2 * index + basis)
    certificate = oracles.judge(rounds, PEAK, trust=TRUST).certificate
    assert surprisal == certificate["entropy"]["bits"] == 0


def test_a_long_sorted_file_says_why_it_earns_less(caplog):
    settings = np.arange(60).repeat(30_000)
    rounds, _ = cheat((1 - np.cos(GRID[settings // 2])) / 2, settings)
    certificate = oracles.judge(rounds, PEAK, trust=TRUST).certificate
    assert certificate["output_bits"] < 0.25 * len(settings)
    assert "sorted by setting" in caplog.text + " ".join(certificate["reasons"])


def test_rounds_with_no_detection_must_be_recorded():
    """A hidden coin picks the one outcome that may be detected. Dropping the rest hides that."""
    settings, rng = random_settings(), np.random.default_rng(5)
    coin, swing = rng.random(len(settings)) < 0.5, (1 - np.cos(GRID[settings // 2])) / 2
    chance = np.where(coin, swing, 1 - swing)
    seen = rng.random(len(settings)) < chance
    rounds, _ = cheat(coin.astype(float), settings)
    assert bits({name: values[seen] for name, values in rounds.items()}) > 0
    rounds["beta"][~seen] = qq.ShotRecord.LEAK
    assert bits(rounds) < -np.log2(np.where(seen, chance, 1 - chance)).sum()


def test_other_frequencies_are_refused():
    settings = random_settings()
    rounds, _ = cheat((0.5 - 0.4 * np.cos(GRID) + 0.03 * np.cos(3 * GRID))[settings // 2], settings)
    assert "frequencies" in oracles.judge(rounds, PEAK, trust=TRUST).certificate["reasons"][0]


def meddled(circuit, seed):
    """The chances of D2's codes, with random unitaries and an ancilla around every rotation.

    The first of them fills the padding states. After the barrier, D2 is kept apart.
    """
    rng, states = np.random.default_rng(seed), []
    d2 = [
        circuit.find_bit(s.qubits[0]).index
        for s in circuit.data
        if s.name == "measure" and circuit.find_bit(s.clbits[0]).registers[0][0].name == "beta"
    ]
    rotations = [index for index, step in enumerate(circuit.data) if step.is_parameterized()]
    errors = {index: random_unitary(64, seed=rng) for index in rotations}
    for strength in GRID:
        bound, altered, apart = circuit.assign_parameters([strength, 0]), QuantumCircuit(6), False
        for index, step in enumerate(bound.data):
            apart |= step.name == "barrier"
            if index in errors and not apart:
                altered.append(errors[index], range(6))
            if step.name not in {"measure", "barrier"}:
                altered.append(step.operation, [bound.find_bit(q).index for q in step.qubits])
        states.append(Statevector(altered).probabilities(d2))
    return np.array(states)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("a", [(-1, 0, 1), (1, -1, 1), (3, 1, -1)])
def test_unitaries_and_ancillas_around_the_compiled_couplings_stay_in_the_polytope(a, seed):
    design = oracles.random_design(seed, a=a)
    chances = meddled(qq.compile_circuit(design, trust=TRUST), seed)
    assert (
        off_the_span(chances, polytope.frequencies(design)) < 1e-10 < np.ptp(chances, axis=0).max()
    )


def test_the_circuit_of_the_other_models_leaves_it_and_its_shots_are_refused():
    circuit = qq.compile_circuit(PEAK)
    assert sum(rotations_reaching_d2(circuit)) > 2
    assert off_the_span(meddled(circuit, 0), (1, 2)) > 1e-3
    old = Path(__file__).parents[1] / "stored_runs/v1-aer"
    for shots in (qq.run(PEAK, shots=100), old):
        with pytest.raises(qq.InputError, match="does not meet the assumption"):
            qq.analyze(shots, trust=TRUST)


@given(seed=seeds)
def test_the_guarded_circuit_runs_any_design_within_its_frequencies(seed):
    rng = np.random.default_rng(seed)
    a = tuple(rng.choice([(-1, 0, 1), (-1, 1, 1), (-3, -1, 1, 3)][seed % 3], 3).tolist())
    A, M = [((-1, 1, 1), 3), ((1, 1, 0), 4), ((0, 1, 2), 5)][seed // 3 % 3]
    design = oracles.random_design(seed, a=a, A=A, M=M)
    circuit = qq.compile_circuit(design, trust=TRUST)
    oracles.assert_runs_the_protocol(circuit, design, tolerance=1e-9)
    turns = rotations_reaching_d2(circuit)
    signs = itertools.product((-1, 0, 1), repeat=len(turns))
    assert {abs(np.dot(each, turns)) for each in signs} <= {0, *polytope.frequencies(design)}


@pytest.mark.parametrize(
    ("design", "device"),
    [
        (PEAK, lambda: "aer"),
        (qq.load_design("paper"), FakeBrisbane),
        (oracles.random_design(0, A=(0, 1, 2), M=5), lambda: "aer"),
    ],
)
def test_d2_is_only_measured_once_the_last_coupling_starts(design, device):
    circuit = qq.compile_circuit(design, device(), trust=TRUST)
    beta = set(circuit.cregs[1])
    d2 = {step.qubits[0] for step in circuit.data if beta.intersection(step.clbits)}
    barrier = [step.name for step in circuit.data].index("barrier")
    after = circuit.data[barrier + 1 :]
    assert {step.name for step in after if d2.intersection(step.qubits)} == {"measure"}
    assert {qubit for step in after for qubit in step.qubits} <= set(circuit.data[barrier].qubits)
    assert "lam" in {each.name for each in QuantumCircuit.from_instructions(after).parameters}


def noise_on_u():
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(depolarizing_error(1e-4, 1), "u")
    return noise


@pytest.mark.parametrize(
    "make",
    [
        lambda: {"noise": noise_on_u()},
        lambda: {"backend": GenericBackendV2(5, ["rx", "ry", "cz"], noise_info=False)},
    ],
)
def test_a_rotation_by_lambda_that_is_not_rz_is_warned_of(make, caplog):
    small = {"lambdas": 9, "shots": 100, "sampler": "fast", "seed": 0}
    qq.run(PEAK, **small, **make())
    qq.run(PEAK, **small, trust=TRUST)
    assert "not RZ" not in caplog.text
    qq.run(PEAK, **small, trust=TRUST, **make())
    assert caplog.text.count("not RZ") == 1 and "can depend on its angle" in caplog.text


@pytest.mark.parametrize("device", [FakeFez, FakeBrisbane])
def test_it_takes_one_more_gate_on_heavy_hex(device):
    circuit = qq.compile_circuit("paper", device(), trust=TRUST)
    assert circuit.num_nonlocal_gates() == 19 and sum(rotations_reaching_d2(circuit)) == 2
    oracles.assert_runs_the_protocol(circuit, qq.load_design("paper"), tolerance=1e-9)


@pytest.mark.parametrize(
    ("design", "backend", "schedule", "least"),
    [
        ("paper", "aer", "fixed", 0.025),
        ("peak", "aer", "random", 0.38),
        ("peak", "fake_fez", "random", 0.33),
    ],
)
def test_rates_at_the_defaults(cli, design, backend, schedule, least):
    line = f"--design {design} --backend {backend} --schedule {schedule} --trust {TRUST}"
    certificate = cli(f"run {line} --seed 1 --out run --json").json
    assert least < certificate["output_bits"] / 300_000 < qq.limiting_rates(design)[TRUST]
    assert certificate["schedule"] == schedule and qq.verify("run") == []


@pytest.mark.parametrize("design", ["paper", "peak"])
def test_a_stream_plans_blocks_that_earn_bits(design):
    rng = qq.QuantumRandom(design, trust=TRUST, schedule="random", sampler="fast", seed=0)
    assert len(rng.randbytes(2500)) == 2500


def test_a_random_schedule_survives_export_and_is_declared_for_the_file(cli):
    cli(f"run --design peak --shots 2000 --trust {TRUST} --schedule random --seed 1 --out run")
    Path("shots.csv").write_bytes(cli("export run").raw)
    line = f"analyze shots.csv --design peak --trust {TRUST} --schedule random --json"
    assert cli(line).json["output_bits"] == qq.open_run("run").certificate["output_bits"] > 0


@pytest.mark.parametrize(
    "settings",
    [
        np.arange(60).repeat(500),
        np.arange(30_000) % 60,
        np.random.default_rng(0).permutation(np.arange(600_000) % 60),
        np.tile(random_settings(15_000), 2),
        random_settings(15_000).repeat(2),
        random_settings(30_000) // 2 * 2 + np.arange(30_000) % 2,
        np.minimum(random_settings(30_000, 2), random_settings(30_000, 3) + 30),
    ],
    ids=["sorted", "cycled", "shuffled", "looped", "in pairs", "alternating bases", "uneven"],
)
def test_a_schedule_that_is_plainly_not_random_is_refused(settings):
    with pytest.raises(qq.InputError, match="declared random"):
        bits(cheat(np.full(len(settings), 0.5), settings)[0], schedule="random")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (f"run --trust {TRUST} --design flat", "would earn nothing"),
        (f"generate --bytes 1 --trust {TRUST} --design two-bit", "would earn nothing"),
        (f"run --trust {TRUST} --lambdas 128", "too little at L = 128"),
        (f"run --trust {TRUST} --design peak --lambdas 129", "128 at most"),
        (f"run --trust {TRUST} --design wide.json", "4 frequencies"),
        (f"run --trust {TRUST} --eta 0.1", "eta applies only"),
        (f"run --trust {TRUST} --copies 2", "one copy only"),
        ("submit --backend fake_fez --estimate-only --schedule random", "before the first shot"),
        ("analyze run --schedule random", "fixed schedule"),
        ("design --trust iid", f"trust model iid, only that of {TRUST}"),
    ],
)
def test_what_the_model_does_not_serve_is_refused_before_sampling(cli, folder, line, cause):
    qq.save_design(oracles.random_design(0, a=(0, 1, 2)), "wide.json")
    done = cli(line)
    assert done.code == 2 and cause in done.err and not Path("runs").exists()


def test_your_own_sampler_keeps_the_fixed_schedule():
    assert qq.run(PEAK, shots=2000, trust=TRUST, sampler=SamplerV2()).certified
    with pytest.raises(qq.InputError, match="before the first shot"):
        qq.run(PEAK, trust=TRUST, sampler=SamplerV2(), schedule="random")


def test_it_is_submitted_and_collected(ibm):
    ibm.new_status = "Completed"
    sent = qq.submit(PEAK, backend="ibm_manila", lambdas=9, shots=4000, trust=TRUST, out="run")
    assert qq.collect("run").certificate["output_bits"] > sent["expected_bits"] > 0


def test_a_refused_design_is_pointed_to_the_one_that_earns_most(cli):
    rates = {name: qq.limiting_rates(name)[TRUST] for name in ("paper", "peak", "fringe")}
    best = max(rates, key=rates.get)
    assert f"use the design {best}" in cli(f"run --trust {TRUST} --design flat").err


def test_the_search_finds_peak_s_rate_and_beats_it_with_other_eigenvalues(cli):
    line, peak = (
        f"design --trust {TRUST} --starts 8 --seed 1 --json",
        qq.limiting_rates(PEAK)[TRUST],
    )
    assert cli(line).json["limiting_rates"][TRUST] == pytest.approx(peak, abs=1e-3)
    assert cli(f"{line} --a 1 -1 1 --out one.json").json["limiting_rates"][TRUST] > 0.53
    assert len(qq.run("one.json", trust=TRUST, sampler="fast", seed=0).bits) > 300_000 * peak / 8
    assert cli("theory --design peak --json").json["limiting_rates"][TRUST] == peak
