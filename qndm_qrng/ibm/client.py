"""The user's IBM account, with the client's failures turned into this package's errors.

Only this module uses private parts of IBM's client. Its public calls cannot name a backend's
instance, can list jobs for ever, fail on a failed job's status, and post a job twice.
"""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, cast

from qndm_qrng._common import Json, log, show
from qndm_qrng.errors import BackendError, InputError, QndmError
from qndm_qrng.sampling import backends

_SAVE_ACCOUNT = 'QiskitRuntimeService.save_account(token="...", instance="...")'
_PAGE = 100
TOO_MANY_REQUESTS = 429


class ServiceError(BackendError):
    """A call to IBM failed. ``status`` is HTTP's, -1 for no answer, or None for another cause."""

    status: int | None = None

    @property
    def refused(self) -> bool:
        """Whether the request was turned down, so that repeating it would not help."""
        return self.status is None or (400 <= self.status < 500 and self.status != 408)

    @property
    def temporary(self) -> bool:
        """Whether the same request may succeed later."""
        return self.status == TOO_MANY_REQUESTS or not self.refused


class CredentialsError(BackendError):
    """The account was not accepted."""


def _http_status(error: BaseException | None) -> int | None:
    """The client hides it behind errors of its own. A reply that is no JSON is no answer."""
    while error is not None:
        status = getattr(error, "status_code", None)
        if isinstance(status, int):
            return status
        if isinstance(error, OSError):
            return -1
        error = error.__context__
    return None


class Client:
    """A ``QiskitRuntimeService``: the one given, or that of a saved account."""

    def __init__(self, account: Any, instance: str | None = None) -> None:
        self.runtime = backends.ibm_module()
        self._tokens = {os.environ.get("QISKIT_IBM_TOKEN")}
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

    def scrub(self, message: object) -> str:
        text = " ".join(str(message).split())
        for token in filter(None, self._tokens):
            text = text.replace(str(token), "***")
        return text[:600]

    @contextmanager
    def calling(self, action: str) -> Iterator[None]:
        """One line for any failure, with no token in it and no cause that could hold one."""
        accounts = backends.ibm_module(".accounts")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            try:
                yield
            except QndmError:
                raise
            except accounts.AccountNotFoundError:
                raise BackendError(
                    f"no saved IBM account was found; save one in Python with {_SAVE_ACCOUNT}"
                ) from None
            except (accounts.InvalidAccountError, self.runtime.IBMNotAuthorizedError) as error:
                raise CredentialsError(
                    f"{action} failed: the credentials were rejected, or IBM is out of reach "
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

    def tagged_jobs(self, tag: str) -> dict[str, list[str]]:
        """The tags of each job that has this one, oldest first."""
        found: dict[str, list[str]] = {}
        with self.calling("asking for the jobs"):
            while True:
                reply = self._api.jobs_get(
                    limit=_PAGE,
                    skip=len(found),
                    job_tags=[tag],
                    descending=False,
                    include_mocks=True,
                )
                page = {job["id"]: job.get("tags") or [] for job in reply["jobs"]}
                exhausted = page.keys() <= found.keys()  # The count can promise more than exists.
                found |= page
                if exhausted or len(found) >= reply["count"]:
                    return found

    def job(self, job_id: str) -> Json | None:
        """What IBM says of a job, or None if it has no such job."""
        try:
            with self.calling(f"asking for job {job_id}"):
                return dict(self._api.job_get(job_id, exclude_params=True))
        except ServiceError as error:
            if error.status != 404:
                raise
        return None

    def result(self, job_id: str) -> Any:
        """Of a job that is done."""
        with self.calling(f"fetching job {job_id}"):
            self._api  # noqa: B018 - selects the instance
            return self.service.job(job_id).result()

    def usage(self, job_id: str) -> float | None:
        with suppress(BackendError), self.calling("asking for the usage"):
            return float(self._api.job_metadata(job_id)["usage"]["qpu_charge_time_seconds"])
        return None

    def cancel(self, job_id: str) -> None:
        with self.calling(f"cancelling job {job_id}"):
            self._api.job_cancel(job_id)

    @contextmanager
    def posting_once(self, device: Any) -> Iterator[None]:
        """Keep the client from posting a second paid job after a server's error.

        It would also look the device up again by name, and so bill the default instance.
        """
        from urllib3.util import Retry  # It comes with the extra, which a simulation does not need.

        retries = {each: each.max_retries for each in self._api._session.adapters.values()}
        try:
            self.service.backend = lambda *_, **__: device
            for adapter, old in retries.items():
                adapter.max_retries = Retry(
                    old.total,
                    backoff_factor=old.backoff_factor,
                    status_forcelist=old.status_forcelist,
                    other=0,
                )
            yield
        finally:
            with suppress(AttributeError):
                del self.service.backend  # The method of its class shows again.
            for adapter, old in retries.items():
                adapter.max_retries = old


def made_up(name: str) -> InputError:
    return InputError(f"{name} returns made-up data; rehearse on a fake such as fake_fez instead")
