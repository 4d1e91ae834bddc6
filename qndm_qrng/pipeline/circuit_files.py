"""Circuits as files: OpenQASM 3 and drawings."""

import io
from pathlib import Path

from qiskit import QuantumCircuit, qasm3

from qndm_qrng import _defaults
from qndm_qrng._common import StrPath, as_path
from qndm_qrng._files import write_atomic
from qndm_qrng.circuits.protocol import build_circuit
from qndm_qrng.report.canvas import default_style
from qndm_qrng.sampling.backends import BackendLike, compile_circuit, find_backend
from qndm_qrng.theory.named import NAMED, DesignLike, load_design

_COLOURS = {"U1": "#56B4E9", "U2": "#E69F00", "u": "#009E73"}


def write_circuits(
    out: StrPath,
    design: DesignLike | None = None,
    backend: BackendLike = _defaults.DEVICE,
    *,
    trust: str = _defaults.TRUST,
) -> list[Path]:
    """Write OpenQASM 3 and a drawing of a design, and the same compiled for a backend.

    With no design: every named design, and ``paper`` compiled. Files of the same names are
    replaced. Returns the paths.
    """
    out = as_path("out", out)
    designs = [load_design(each) for each in (NAMED if design is None else [design])]
    device = find_backend(backend)
    stems = [each.name if each.name in NAMED else "custom" for each in designs]
    files = {}
    for stem, each in zip(stems, designs, strict=True):
        circuit = build_circuit(each)
        files[f"{stem}.qasm"] = qasm3.dumps(circuit).encode()
        files[f"{stem}.png"] = _drawing(_spread_out(circuit), fold=-1)
    compiled = compile_circuit(designs[0], device or "aer", trust=trust)
    stem = f"{stems[0]}-{device.name if device else 'aer'}"
    files[f"{stem}.qasm"] = qasm3.dumps(compiled).encode()
    files[f"{stem}.png"] = _drawing(compiled, fold=24)
    out.mkdir(parents=True, exist_ok=True)
    for name, data in files.items():
        write_atomic(out / name, data, private=False)
    return [out / name for name in files]


def _spread_out(circuit: QuantumCircuit) -> QuantumCircuit:
    """With S between D1 and D2, so that no box covers a wire that it leaves alone."""
    system, d1, d2, *environment = circuit.qregs
    drawn = QuantumCircuit(d1, system, d2, *environment, *circuit.cregs)
    # S has a third neighbour if it is mixed, so that box is opened.
    for step in (circuit.decompose("prepare_S") if environment else circuit).data:
        operation = step.operation
        if len(step.qubits) > 1 and not step.is_standard_gate():
            # The spaces keep a label clear of the wires' numbers.
            operation = operation.copy()
            operation.label = f"    {step.label or step.name}    "
        drawn.append(operation, step.qubits, step.clbits)
    return drawn


def _drawing(circuit: QuantumCircuit, fold: int) -> bytes:
    names = {s.label or s.name for s in circuit.data if not s.is_standard_gate()} - {"measure"}
    colours = {name: (_COLOURS.get(name.strip(), "#DDDDDD"), "#000000") for name in names}
    image = io.BytesIO()
    with default_style():
        from matplotlib import pyplot

        figure = circuit.draw("mpl", fold=fold, idle_wires=False, style={"displaycolor": colours})
        figure.savefig(
            image, format="png", dpi=80, bbox_inches="tight", metadata={"Software": None}
        )
        pyplot.close(figure)
    return image.getvalue()
