"""The user's IBM account, with the client's failures turned into this package's errors.

Only this module uses private parts of IBM's client. Its public calls cannot name a backend's
instance, can list jobs for ever, fail on a failed job's status, hide the raw result, and list no
device unless all of them answer.
"""

import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, cast

from qndm_qrng._common import Json, log, show
from qndm_qrng.errors import BackendError, InputError, QndmError
from qndm_qrng.ibm import transport
from qndm_qrng.sampling import backends

_SAVE_ACCOUNT = 'QiskitRuntimeService.save_account(token="...", instance="...")'
_PAGE = 100
_ACCESS_TOKEN = re.compile(r"eyJ[\w-]+\.[\w-]+\.[\w-]*")


class ServiceError(BackendError):
    """A call to IBM failed. ``status`` is HTTP's, -1 for no answer, or None for another cause."""

    status: int | None = None
    retry_after: float = 0.0

    @property
    def refused(self) -> bool:
        """Whether the request was turned down, so that repeating it would not help."""
        return self.status is None or (400 <= self.status < 500 and self.status != 408)

    @property
    def temporary(self) -> bool:
        """Whether the same request may succeed later."""
        return self.status == transport.TOO_MANY_REQUESTS or not self.refused


class CredentialsError(BackendError):
    """The account was not accepted."""


def _http_status(error: BaseException | None) -> int | None:
    """The client hides it behind errors of its own. A reply that is no JSON is no answer."""
    while error is not None:
        status = getattr(error, "status_code", None)
        if isinstance(status, int):
            return status
        if isinstance(error, OSError):
            return transport.NO_ANSWER
        error = error.__context__
    return None


class Client:
    """A ``QiskitRuntimeService``: the one given, or that of a saved account."""

    def __init__(self, account: Any, instance: str | None = None) -> None:
        self.runtime = backends.ibm_module()
        self._tokens = {os.environ.get("QISKIT_IBM_TOKEN")}
        self._absent: set[str] = set()  # What was asked for in vain is not doubted again.
        service_class = self.runtime.QiskitRuntimeService
        with suppress(Exception):  # Only to hide tokens. A bad file fails properly below.
            self._tokens |= {
                saved.get("token") for saved in service_class.saved_accounts().values()
            }
        if account is not None and not isinstance(account, str | service_class):
            raise InputError("account must be a saved account's name or a QiskitRuntimeService")
        with self.calling("connecting to IBM Quantum"):
            if not isinstance(account, service_class):
                account = service_class(name=account, instance=instance)
            self.service = cast(Any, account)
            self._tokens.add(self.service.active_account().get("token"))
        self.instance: str = instance or self.service.active_instance()

    @property
    def _api(self) -> Any:
        """The connection to this run's instance, which the service then uses too."""
        self.service._get_or_create_cloud_client(self.instance)
        return self.service._get_api_client()

    def without_tokens(self, text: str) -> str:
        for token in filter(None, self._tokens):
            text = text.replace(str(token), "***")
        return _ACCESS_TOKEN.sub("***", text)

    def scrub(self, message: object) -> str:
        return self.without_tokens(" ".join(str(message).split()))[:600]

    @contextmanager
    def calling(self, action: str, *, doubt_absence: bool = False) -> Iterator[None]:
        """One line for any failure, with no token in it and no cause that could hold one."""
        accounts = backends.ibm_module(".accounts")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            try:
                with transport.guarded(doubt_absence=doubt_absence):
                    yield
            except QndmError:
                raise
            except transport.GaveUp as error:
                failure = ServiceError(f"{action} failed: {self.scrub(error)}; try again later")
                failure.status, failure.retry_after = error.status, error.retry_after
                raise failure from None
            except accounts.AccountNotFoundError:
                raise BackendError(
                    f"no saved IBM account was found; save one in Python with {_SAVE_ACCOUNT}"
                ) from None
            except (accounts.InvalidAccountError, self.runtime.IBMNotAuthorizedError) as error:
                raise CredentialsError(
                    f"{action} failed: the credentials were rejected "
                    f"({self.scrub(error)}); renew them with {_SAVE_ACCOUNT}"
                ) from None
            except Exception as error:  # The client lets HTTP and parsing errors through.
                failure = ServiceError(f"{action} failed: {self.scrub(error)}")
                failure.status = _http_status(error)
                raise failure from None
            finally:
                for warning in caught:
                    if warning.category is UserWarning:
                        log.warning("%s", self.scrub(warning.message))

    def device_names(self) -> list[str]:
        """The account's devices, without mocks. None of them is asked anything."""
        with self.calling("listing the devices"):
            instances = self.service._resolve_cloud_instances(None)
        names = (name for _, devices in instances for name, is_mock in devices if not is_mock)
        return list(dict.fromkeys(names))

    def queue(self, name: str, qubits: int) -> int | None:
        """The jobs waiting on a device. None unless it is real, running, and has so many qubits."""
        with self.calling(f"asking for the queue of {name}"):
            found = self.service.backends(name, min_num_qubits=qubits)
            if not found or backends.is_made_up(found[0]):
                return None
            status = found[0].status()
        running = status.operational and status.status_msg == "active"
        return int(status.pending_jobs) if running else None

    def backend(self, name: str, fractional: bool, **which: str | None) -> Any:
        """A real device by name. ``which`` may hold its ``instance`` and ``calibration_id``."""
        missing = self.runtime.qiskit_runtime_service.QiskitBackendNotFoundError
        with self.calling("finding the backend"):
            try:
                found = self.service.backend(name, use_fractional_gates=fractional, **which)
            except missing:
                names = ", ".join(backend.name for backend in self.service.backends())
                if not names:
                    raise BackendError("this account has no device that is available") from None
                raise InputError(
                    f"unknown backend {show(name)}; this account has {names}"
                ) from None
            except self.runtime.IBMInputValueError as error:
                raise InputError(self.scrub(error)) from None
        if which.get("instance") not in {None, found._instance}:
            raise InputError("this account is tied to another instance than the one of the run")
        return self.adopt(found)

    def adopt(self, device: Any) -> Any:
        """Use this device as it is, and its instance. One that makes its data up is refused."""
        with self.calling("finding the backend"):
            if backends.is_made_up(device):
                raise made_up(device.name)
            device.target  # noqa: B018 - fetches the calibration while failures are still caught
        self.instance = device._instance
        return device

    def instance_usage(self) -> Json:
        """The limit, allocation and consumption of the instance that pays."""
        with self.calling("reading the account's usage"):
            return dict(self._api.cloud_usage())

    def tagged_jobs(self, tag: str) -> dict[str, Json]:
        """What IBM's list says of each job that has this tag, oldest first."""
        found: dict[str, Json] = {}
        with self.calling("asking for the jobs"):
            while True:
                reply = self._api.jobs_get(
                    limit=_PAGE,
                    skip=len(found),
                    job_tags=[tag],
                    descending=False,
                    include_mocks=True,
                )
                page = {job["id"]: job for job in reply["jobs"]}
                exhausted = page.keys() <= found.keys()  # The count can promise more than exists.
                found |= page
                count = reply.get("count")
                if exhausted or (count is not None and len(found) >= count):
                    return found

    def job(self, job_id: str) -> Json | None:
        """What IBM says of a job, or None if it keeps saying that it has no such job."""
        action = f"asking for job {job_id}"
        try:
            with self.calling(action, doubt_absence=action not in self._absent):
                return dict(self._api.job_get(job_id, exclude_params=True))
        except ServiceError as error:
            if error.status != 404:
                raise
        self._absent.add(action)
        return None

    def raw_result(self, job_id: str) -> str | None:
        """IBM's reply for a job that is done, or None if it keeps saying that it has none."""
        action = f"fetching job {job_id}"
        try:
            with self.calling(action, doubt_absence=action not in self._absent):
                reply = str(self._api.job_results(job_id))
            if not transport.is_empty(reply.encode()):
                return reply
        except ServiceError as error:
            if error.status not in transport.ABSENT:
                raise
        self._absent.add(action)
        return None

    def usage(self, job_id: str) -> float | None:
        """The seconds that IBM charged, or None until it has worked them out."""
        with suppress(BackendError), self.calling("asking for the usage"):
            usage = self._api.job_metadata(job_id)["usage"]
            if usage.get("status", "pending") != "pending":
                return float(usage["qpu_charge_time_seconds"])
        return None

    def cancel(self, job_id: str) -> None:
        with self.calling(f"cancelling job {job_id}"):
            self._api.job_cancel(job_id)

    @contextmanager
    def posting_to(self, device: Any) -> Iterator[None]:
        """The client would look the device up again by name, and so bill the default instance."""
        self._api  # noqa: B018 - selects the instance
        self.service.backend = lambda *_, **__: device
        try:
            yield
        finally:
            with suppress(AttributeError):
                del self.service.backend  # The method of its class shows again.


def made_up(name: str) -> InputError:
    return InputError(f"{name} returns made-up data; rehearse on a fake such as fake_fez instead")
