"""Data on which the statistics cannot be computed."""

from evalqc.errors import InputError


class UntestableError(InputError):
    """One outcome cannot be tested. The message is the reason: it names the cause, and the remedy if there is one."""
