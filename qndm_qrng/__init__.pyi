from .analysis.rates import limiting_rates as limiting_rates
from .circuits.pieces import couple_d1 as couple_d1
from .circuits.pieces import couple_d2 as couple_d2
from .circuits.pieces import fourier_transform as fourier_transform
from .circuits.pieces import prepare_d1 as prepare_d1
from .circuits.pieces import prepare_d2 as prepare_d2
from .circuits.pieces import prepare_system as prepare_system
from .circuits.pieces import read_d1 as read_d1
from .circuits.pieces import system_unitary as system_unitary
from .circuits.protocol import build_circuit as build_circuit
from .errors import BackendError as BackendError
from .errors import ExhaustedError as ExhaustedError
from .errors import InputError as InputError
from .errors import JobsPendingError as JobsPendingError
from .errors import NotCertifiedError as NotCertifiedError
from .errors import QndmError as QndmError
from .extraction.toeplitz import toeplitz_hash as toeplitz_hash
from .pipeline.circuit_files import write_circuits as write_circuits
from .pipeline.generator.quantum_random import QuantumRandom as QuantumRandom
from .pipeline.ibm.cancelling import cancel as cancel
from .pipeline.ibm.collecting import collect as collect
from .pipeline.ibm.submitting import submit as submit
from .pipeline.result import Result as Result
from .pipeline.result import open_run as open_run
from .pipeline.runs.analyzing import analyze as analyze
from .pipeline.runs.analyzing import read_shots as read_shots
from .pipeline.runs.noise_sweep import (
    plot_negativity_against_noise as plot_negativity_against_noise,
)
from .pipeline.runs.sampled import resume as resume
from .pipeline.runs.sampled import run as run
from .pipeline.runs.stored import export as export
from .pipeline.runs.stored import verify as verify
from .records.record import ShotRecord as ShotRecord
from .report.distributions import plot_beta_by_lambda as plot_beta_by_lambda
from .report.distributions import plot_beta_distribution as plot_beta_distribution
from .report.distributions import plot_characteristic_function as plot_characteristic_function
from .report.distributions import plot_quasi_probability as plot_quasi_probability
from .report.paths import plot_paths as plot_paths
from .report.tradeoffs import plot_bits_against_rounds as plot_bits_against_rounds
from .report.tradeoffs import plot_frontier as plot_frontier
from .sampling.backends import compile_circuit as compile_circuit
from .sampling.noise import simple_noise as simple_noise
from .sampling.three_branch import three_branch_device as three_branch_device
from .search.designs import family_frontier as family_frontier
from .search.designs import frontier as frontier
from .search.designs import search_design as search_design
from .theory.design import Design as Design
from .theory.family import paper_family as paper_family
from .theory.named import dephased as dephased
from .theory.named import load_design as load_design
from .theory.named import save_design as save_design
from .theory.paths import PathSum as PathSum
from .theory.paths import path_sum as path_sum
from .theory.prediction import Prediction as Prediction
from .theory.prediction import predict as predict

__version__: str
