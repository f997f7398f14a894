"""The errors a user can cause, each with its exit code.

A message names the cause and the remedy. It may name files, columns, settings, evaluators and row numbers. It never
holds a participant id, a cell's value or a secret, so it is safe to log, store and send.
"""


class EvalqcError(Exception):
    """Base of every error that evalqc raises on purpose."""

    exit_code = 2


class SettingsError(EvalqcError, ValueError):
    """A study file, option or argument cannot be used."""


class InputError(EvalqcError, ValueError):
    """The data cannot be read as it stands."""


class ExtractMissingError(InputError):
    """No extract is where the study file says it should be."""


class SourceUnavailableError(InputError):
    """The extract exists but cannot be had just now: still being written, or its server does not answer."""


class ValidationStoppedError(InputError):
    """The extract is not fit to analyse."""

    exit_code = 3


class MissingColumnsError(ValidationStoppedError):
    """The extract lacks columns that the study file names."""

    def __init__(self, lack: str, columns: tuple[str, ...] = (), remedy: str = "") -> None:
        super().__init__(f"{lack} {remedy}".strip())
        self.lack, self.columns = lack, columns


class ExtractCutError(ValidationStoppedError):
    """The extract has lost much of what earlier runs read."""


class StoreError(EvalqcError):
    """The study's store cannot be opened or written."""


class UndeliveredError(EvalqcError):
    """An alert did not reach a target."""

    exit_code = 4


class AuditError(EvalqcError):
    """The audit trail does not verify."""

    exit_code = 5


class InternalError(EvalqcError):
    """A bug in evalqc. The message gives its type and place only, since the original text could quote data."""

    exit_code = 1
