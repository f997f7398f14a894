"""Work that the tests' nights would repeat, done once for each input. Outside `remembering`, everything is afresh."""

import copy
import hashlib
import pickle
from contextlib import contextmanager
from unittest import mock

from evalqc.detect.paper import critical
from evalqc.expectations import suite
from evalqc.expectations.suite import Validator

_answers = {}
_sampled = critical._sampled


@contextmanager
def remembering():
    """Great Expectations and the sampling of critical values are two fifths of a small night."""
    with (
        mock.patch.object(suite, "Validator", RememberingValidator),
        mock.patch.object(critical, "_sampled", lambda *given: _once(pickle.dumps(given), lambda: _sampled(*given))),
    ):
        yield


class RememberingValidator:
    """Answers as a real validator did after the very same calls, and else asks a real one."""

    def __init__(self):
        self._calls, self._unsent, self._real = b"", [], None

    def __getattr__(self, method):
        def call(*arguments):
            self._calls += pickle.dumps((method, arguments))
            self._unsent.append((method, arguments))
            return _once(self._calls, self._ask)

        return call

    def _ask(self):
        self._real = self._real or Validator()
        unsent, self._unsent = self._unsent, []
        return [getattr(self._real, method)(*arguments) for method, arguments in unsent][-1]


def _once(question, answer):
    if (key := hashlib.sha256(question).digest()) not in _answers:
        _answers[key] = answer()
    return copy.deepcopy(_answers[key])
