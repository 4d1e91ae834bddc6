"""The commands and their options. An option that is left out takes the library's default."""

import argparse
from decimal import Decimal, InvalidOperation
from typing import Any, NoReturn

from qndm_qrng import _defaults as default
from qndm_qrng._version import __version__
from qndm_qrng.analysis.trust import MODELS
from qndm_qrng.errors import InputError

_EXIT_CODES = (
    "exit codes: 0 success; 1 not certified, or verify found a difference; "
    "2 bad usage or input; 3 a backend failed, or jobs are pending; 4 an unexpected error"
)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when an option is added.
        super().__init__(allow_abbrev=False, argument_default=argparse.SUPPRESS, **settings)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def _integer(text: str) -> int:
    """Also 1e6 and 10_000."""
    try:
        value = Decimal(text)
        if value.is_finite() and value.adjusted() < 1000 and value == int(value):
            return int(value)
    except InvalidOperation:
        pass
    raise argparse.ArgumentTypeError(f"{text[:40]!r} is not a whole number")


def _copies(text: str) -> int | str:
    return "max" if text.strip().lower() == "max" else _integer(text)


def _option(help: str, metavar: str | None = None, type: Any = None, **more: Any) -> dict[str, Any]:
    return {"help": help, "metavar": metavar, "type": type, **more}


def _flag(help: str) -> dict[str, Any]:
    return {"help": help, "action": "store_true"}


_OPTIONS = {
    "--design": _option(
        "paper (default), flat, two-bit, peak, classical, or a design file", "NAME"
    ),
    "--psi": _option("use the paper's uniform family, with this |psi_-1|", "X", float),
    "--phase": _option("phi_1 - phi_0 in that family, in radians (default pi/2)", "X", float),
    "--lambdas": _option(f"coupling strengths (default {default.LAMBDAS})", "L", _integer),
    "--shots": _option(
        f"rounds per lambda, both bases together (default {default.SHOTS})", "K", _integer
    ),
    "--copies": _option(
        "copies of the circuit on one chip, or max; they share K (default 1)",
        "N",
        _copies,
    ),
    "--backend": _option("aer (default), or a noisy fake such as fake_fez", "NAME"),
    "--sampler": _option(
        "shots (default): Aer draws every shot; fast: NumPy draws from Aer's exact probabilities",
        choices=default.SAMPLERS,
    ),
    "--seed": _option("repeat a simulation, bits included (default: fresh)", "N", _integer),
    "--trust": _option(
        "what the output rests on (default paper, or hardware for several copies)",
        choices=MODELS,
    ),
    "--epsilon": _option(f"total error of the output (default {default.EPSILON:g})", "X", float),
    "--eta": _option(
        "for source-independent: chance that the device errs in a round (default 0)", "X", float
    ),
    "--schedule": _option(
        "fixed (default), or random: a fresh setting for each round, on a simulator or as "
        "declared for a CSV file",
        choices=default.SCHEDULES,
    ),
    "--extractor-seed": _option("uniform bytes to hash with (default: the system's)", "FILE"),
    "--out": _option("run folder, never overwritten (default: a new one under runs/)", "DIR"),
    "--account": _option("a saved IBM account (default: the default one)", "NAME"),
    "--estimate-only": _flag("show the cost on IBM or a fake, and send nothing"),
    "--max-qpu-seconds": _option("spend no more than this on IBM", "S", float),
    "--job-rounds": _option(
        f"most rounds in one IBM job (default {default.JOB_ROUNDS:.0e})", "N", _integer
    ),
    "--dynamical-decoupling": _flag("on IBM, protect idle qubits with pulses"),
    "--fractional-gates": _flag("on IBM, allow the native RZZ gate"),
    "--rep-delay": _option(
        "on IBM, the wait between shots (default: the device's)", "SECONDS", float
    ),
    "--force": _flag("on IBM, pay even though the calibration says that the run will fail"),
    "--json": _flag("print one JSON object, and nothing else, on standard output"),
    "--quiet": _flag("show no progress bar"),
}
_DATA_FILE = "a new file that only you can read (default: standard output)"
_DESIGN = "--design --psi --phase"
_TRUST = "--trust --epsilon --eta --schedule --extractor-seed"
IBM_OPTIONS = (
    "--account --estimate-only --max-qpu-seconds --job-rounds --dynamical-decoupling "
    "--fractional-gates --rep-delay --force"
)


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="qndm-qrng",
        description="Random bits certified by quantum interference. Start with: qndm-qrng run",
        epilog=_EXIT_CODES,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, job: str, shared: str, **helps: str) -> argparse.ArgumentParser:
        """``helps`` words a shared option, or the argument ``path``, for this command."""
        sub = commands.add_parser(name, help=job, description=f"{job[0].upper()}{job[1:]}.")
        if "path" in helps:
            sub.add_argument(
                "path", metavar="PATH" if name == "analyze" else "DIR", help=helps["path"]
            )
        for option in shared.split():
            spec = dict(_OPTIONS[option])
            spec["help"] = helps.get(option[2:], spec["help"])
            if option == "--out" and name in {"design", "export"}:
                spec["metavar"] = "FILE"
            sub.add_argument(option, **spec)
        return sub

    command(
        "run",
        "sample, certify and extract, into a run folder",
        f"{_DESIGN} --lambdas --shots --copies --backend --sampler --seed {_TRUST} "
        f"--out --json --quiet {IBM_OPTIONS}",
        backend="aer (default), a noisy fake such as fake_fez, an IBM name such as ibm_fez, "
        "or least_busy",
    )
    command("resume", "finish a run that was stopped", "--json --quiet", path="the run folder")
    command(
        "analyze",
        "certify and extract from existing shots, into a new run folder",
        f"{_DESIGN} {_TRUST} --out --json --quiet",
        path="a CSV file of shots, or a run folder, whose own settings are then the defaults",
    )
    command("theory", "print the exact predictions of a design", f"{_DESIGN} --lambdas --json")
    _add_generate(
        command(
            "generate",
            "write certified bytes or integers",
            f"{_DESIGN} --lambdas --copies --backend --sampler --seed {_TRUST}",
        )
    )
    command(
        "submit",
        "send a run to IBM Quantum and exit",
        f"{_DESIGN} --lambdas --shots --copies --backend {_TRUST} --out --json {IBM_OPTIONS}",
        backend="an IBM name such as ibm_fez, or least_busy (default)",
    )
    collect = command(
        "collect",
        "fetch a submitted run and finish it",
        "--account --max-qpu-seconds --force --json --quiet",
        path="the run folder that submit wrote",
        account="a saved IBM account (default: the one that submitted)",
    )
    collect.add_argument("--wait", **_flag("wait for queued jobs, in place of exit code 3"))
    collect.add_argument("--resubmit", **_flag("pay to send failed or unsent parts again"))
    command(
        "cancel",
        "cancel the queued and running jobs of a submitted run",
        "--account --json",
        path="the run folder that submit wrote",
        account="a saved IBM account (default: the one that submitted)",
    )
    command(
        "verify",
        "recompute a run's certificate and bits from its shots, and compare",
        "--json --quiet",
        path="the run folder",
    )
    command(
        "export", "write a run's shots or bits", "--out", path="the run folder", out=_DATA_FILE
    ).add_argument(
        "--format",
        choices=default.EXPORT_FORMATS,
        help="csv (default): shots; symbols: a byte per round, for NIST's ea_non_iid; "
        "bits: raw, for ent and rngtest; dieharder: text, for dieharder -g 202",
    )
    _add_design(
        command(
            "design",
            "search for the most negativity above a floor on entropy, and write a design file",
            "--lambdas --trust --seed --out --json --quiet",
            trust="maximise this model's limiting rate instead, for semi-device-independent",
            seed="repeat a search (default: fresh)",
            out="the design file, never overwritten (default design.json); "
            "with --frontier, a folder for the designs (default: none)",
        )
    )
    command(
        "circuits",
        "write OpenQASM 3 and drawings",
        f"{_DESIGN} --backend --out",
        design="one name or design file (default: all the named designs)",
        backend=f"aer or a fake, for the compiled circuit (default {default.DEVICE})",
        out="the folder; files of the same names are replaced (default circuits)",
    )
    return parser


def _add_generate(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("output")
    amount = group.add_mutually_exclusive_group(required=True)
    amount.add_argument("--bytes", **_option("this many bytes", "N", _integer))
    amount.add_argument("--integers", **_option("this many integers, one a line", "N", _integer))
    amount.add_argument("--stream", **_flag("bytes, or integers if --max is given, without end"))
    group.add_argument("--min", **_option("the least integer (default 0)", "A", _integer))
    group.add_argument("--max", **_option("the greatest integer, included", "B", _integer))
    group.add_argument(
        "--format",
        choices=("raw", "hex", "base64", "bits"),
        help="of the bytes (default: raw, but hex on a terminal)",
    )
    group.add_argument(
        "--from", dest="path", **_option("draw a finished run's unused bits, not new ones", "DIR")
    )
    group.add_argument("--out", **_option(_DATA_FILE, "FILE"))
    group.add_argument("--certificates", **_option("append each certificate as a line", "FILE"))


def _add_design(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("search")
    group.add_argument("--couplings", **_option("how many couplings (default 2)", "N", _integer))
    group.add_argument("--M", **_option("levels of D2 (default: couplings + 1)", "M", _integer))
    group.add_argument(
        "--min-entropy", **_option("floor on H_min per round (default: the most)", "BITS", float)
    )
    group.add_argument("--a", nargs=3, **_option("eigenvalues for D1 (default -1 0 1)", "N", int))
    group.add_argument(
        "--A",
        nargs=3,
        **_option("eigenvalues for D2 (default: the paper's at its size, else 0 1 1)", "N", int),
    )
    starts = (
        f"random starts (default {default.SEARCH_STARTS}; {default.FRONTIER_STARTS} for a frontier)"
    )
    group.add_argument("--starts", **_option(starts, "N", _integer))
    group.add_argument("--frontier", **_flag("trace negativity against entropy instead"))
    group.add_argument(
        "--points", **_option("floors along the frontier (default 9)", "N", _integer)
    )
