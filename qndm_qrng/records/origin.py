"""Where shots came from."""

from dataclasses import dataclass

_NOTICES = {
    True: "Simulated: these shots, and any bits from them, are pseudo-random. "
    "Do not use them as secrets.",
    None: "Origin unknown: if these shots were simulated, any bits from them are pseudo-random.",
    False: None,
}


@dataclass(frozen=True)
class Origin:
    """The apparatus behind a record. What is not known is None."""

    simulated: bool | None = None
    backend: str | None = None
    sampler: str | None = None
    noise: str | None = None
    two_qubit_gates: int | None = None
    depth: int | None = None
    qubits: tuple[int, ...] | None = None

    @property
    def notice(self) -> str | None:
        """What must be said wherever the shots or their bits appear."""
        return _NOTICES[self.simulated]

    @property
    def noisy(self) -> bool:
        return self.simulated is False or self.noise not in {None, "none"}
