"""The content of ``used.json``: how many bytes are gone, and who has the right to the rest."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Claim:
    """The one run that may give the bits of a set of shots.

    Attributes:
        fingerprint: That of its folder. It is None for a result in memory.
        token: Drawn at random, since two analyses may agree in every byte.
        folder: Where it lay when it last claimed them. This is only for messages.
    """

    fingerprint: str | None
    token: str
    folder: str | None

    def covers(self, other: "Claim") -> bool:
        """Whether ``other`` is this run's too. An older release writes no token, and drops one."""
        return self.fingerprint == other.fingerprint and self.token in ("", other.token)


# For shots that are known to have given bits, but not through which run.
UNKNOWN_CLAIM = Claim(fingerprint="", token="", folder=None)


@dataclass(frozen=True)
class Used:
    """A folder has a ``token`` if it claims its shots, and ``claimed_by`` if another run does.

    Then ``bytes`` counts all of its output, which is what an older release goes by.
    """

    bytes: int
    token: str = ""
    claimed_by: Claim | None = None
