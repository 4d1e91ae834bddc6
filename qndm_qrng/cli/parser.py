"""The commands and their options. An option that is left out takes the library's default."""

import argparse
import difflib
import itertools
import textwrap
from collections.abc import Iterable
from typing import Any, NoReturn

from qndm_qrng import _defaults as default
from qndm_qrng._version import __version__
from qndm_qrng.cli.vocabulary import (
    DATA_FILE,
    DESIGN,
    EXAMPLES,
    GROUPS,
    IBM_OPTIONS,
    OPTIONS,
    TRUST,
    flag,
    integer,
    option,
)
from qndm_qrng.errors import InputError

_MOST_UNGROUPED = 7
_EXIT_CODES = (
    "exit codes: 0 success; 1 not certified, or verify found a difference; "
    "2 bad usage or input; 3 a backend failed, or jobs are pending; 4 an unexpected error"
)


def _suggestion(typed: str, known: Iterable[str]) -> str:
    known = list(known)
    near = [word for word in known if len(typed) > 3 and word.startswith(typed)]
    near += difflib.get_close_matches(typed.lower(), known, 1, 0.7)
    return f"; did you mean {near[0]}?" if near else ""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when an option is added.
        super().__init__(allow_abbrev=False, argument_default=argparse.SUPPRESS, **settings)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Name a mistyped option first, since it may be why a required one seems missing."""
        known = self._option_string_actions
        for word in itertools.takewhile("--".__ne__, args if self._subparsers is None else ()):
            if (typed := word.partition("=")[0]).startswith("--") and typed not in known:
                self.error(f"unknown option {typed[:60]}{_suggestion(typed, known)}")
        return super().parse_known_args(args, namespace)

    def _check_value(self, action: argparse.Action, value: Any) -> None:
        try:
            super()._check_value(action, value)
        except argparse.ArgumentError as error:
            self.error(f"{error}{_suggestion(str(value), action.choices or ())}")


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
        sub = commands.add_parser(
            name,
            help=job,
            description=textwrap.fill(f"{job[0].upper()}{job[1:]}.", 79),
            epilog=f"example:\n  {parser.prog} {name} {EXAMPLES[name]}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        if "path" in helps:
            metavar = "PATH" if name == "analyze" else "DIR"
            sub.add_argument("path", metavar=metavar, help=helps["path"])
        flags = shared.split()
        for title, members in GROUPS.items():
            group = sub.add_argument_group(title) if len(flags) > _MOST_UNGROUPED else sub
            for member in (member for member in members.split() if member in flags):
                spec = dict(OPTIONS[member])
                spec["help"] = helps.get(member[2:], spec["help"])
                if member == "--out" and name in {"design", "export"}:
                    spec.update(metavar="FILE", type=None)
                group.add_argument(member, **spec)
        return sub

    command(
        "run",
        "sample, certify and extract, into a run folder",
        f"{DESIGN} --lambdas --shots --copies --backend --sampler --seed {TRUST} "
        f"--out --json --quiet {IBM_OPTIONS}",
        backend="aer (default), a noisy fake such as fake_fez, an IBM name such as ibm_fez, "
        "or least_busy",
    )
    command("resume", "finish a run that was stopped", "--json --quiet", path="the run folder")
    command(
        "analyze",
        "certify and extract from existing shots, into a new run folder",
        f"{DESIGN} {TRUST} --out --json --quiet",
        path="a CSV file of shots, or a run folder, whose own settings are then the defaults",
    )
    command("theory", "print the exact predictions of a design", f"{DESIGN} --lambdas --json")
    _add_generate(
        command(
            "generate",
            "write certified bytes or integers",
            f"{DESIGN} --lambdas --copies --backend --sampler --seed {TRUST}",
        )
    )
    command(
        "submit",
        "send a run to IBM Quantum and exit",
        f"{DESIGN} --lambdas --shots --copies --backend {TRUST} --out --json {IBM_OPTIONS}",
        backend="an IBM name such as ibm_fez, or least_busy (default)",
    )
    collect = command(
        "collect",
        "fetch a submitted run and finish it",
        "--account --max-qpu-seconds --force --json --quiet",
        path="the run folder that submit wrote",
        account="a saved IBM account (default: the one that submitted)",
    )
    collect.add_argument("--wait", **flag("wait for queued jobs, in place of exit code 3"))
    collect.add_argument("--resubmit", **flag("pay to send failed or unsent parts again"))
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
        "export", "write a run's shots or bits", "--out", path="the run folder", out=DATA_FILE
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
            out="the design file, never overwritten, or - (default design.json); "
            "with --frontier, a folder for the designs (default: none)",
        )
    )
    command(
        "circuits",
        "write OpenQASM 3 and drawings",
        f"{DESIGN} --backend --trust --out",
        trust="compile the circuit that this trust model needs (default paper)",
        design="one name or design file (default: all the named designs)",
        backend=f"aer or a fake, for the compiled circuit (default {default.DEVICE})",
        out="the folder; files of the same names are replaced (default circuits)",
    )
    return parser


def _add_generate(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("output")
    amount = group.add_mutually_exclusive_group(required=True)
    amount.add_argument("--bytes", **option("this many bytes", "N", integer))
    amount.add_argument("--integers", **option("this many integers, one a line", "N", integer))
    amount.add_argument("--stream", **flag("bytes, or integers if --max is given, without end"))
    group.add_argument("--min", **option("the least integer (default 0)", "A", integer))
    group.add_argument("--max", **option("the greatest integer, included", "B", integer))
    group.add_argument(
        "--format",
        choices=("raw", "hex", "base64", "bits"),
        help="of the bytes (default: raw, but hex on a terminal)",
    )
    group.add_argument(
        "--from", dest="path", **option("draw a finished run's unused bits, not new ones", "DIR")
    )
    group.add_argument("--out", **option(DATA_FILE, "FILE"))
    group.add_argument("--certificates", **option("append each certificate as a line", "FILE"))


def _add_design(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("search")
    group.add_argument("--couplings", **option("how many couplings (default 2)", "N", integer))
    group.add_argument("--M", **option("levels of D2 (default: couplings + 1)", "M", integer))
    group.add_argument(
        "--min-entropy", **option("floor on H_min per round (default: the most)", "BITS", float)
    )
    group.add_argument("--a", nargs=3, **option("eigenvalues for D1 (default -1 0 1)", "N", int))
    group.add_argument(
        "--A",
        nargs=3,
        **option("eigenvalues for D2 (default: the paper's at its size, else 0 1 1)", "N", int),
    )
    starts = (
        f"random starts (default {default.SEARCH_STARTS}; {default.FRONTIER_STARTS} for a frontier)"
    )
    group.add_argument("--starts", **option(starts, "N", integer))
    group.add_argument("--frontier", **flag("trace negativity against entropy instead"))
    group.add_argument("--points", **option("floors along the frontier (default 9)", "N", integer))
