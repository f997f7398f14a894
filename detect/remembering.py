"""Results that are kept with the object that they are true of."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Value = TypeVar("Value")


class Remembering:
    def remember(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        remembered: dict[Hashable, Any] = vars(self).setdefault("_remembered", {})
        if key not in remembered:
            remembered[key] = compute()
        return remembered[key]
