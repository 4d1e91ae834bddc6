"""The errors a user can meet. Each maps to one exit code of the command line."""


class QndmError(Exception):
    """Base of every error that this package raises on purpose."""


class InputError(QndmError, ValueError):
    """An argument or a file is wrong (exit code 2)."""


class NotCertifiedError(QndmError):
    """Bits were asked of data that did not earn them (exit code 1)."""


class ExhaustedError(QndmError):
    """A finished run has too few unused bits left (exit code 1)."""


class BackendError(QndmError):
    """A simulator or a quantum service failed (exit code 3)."""


class PartsMissingError(BackendError):
    """Parts of a submitted run have to be sent again, and the message says how (exit code 3)."""


class JobsPendingError(BackendError):
    """Submitted jobs have not finished yet (exit code 3)."""
