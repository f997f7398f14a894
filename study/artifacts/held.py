"""What the run under way last made of its largest files. Every step reads them, and decoding them takes longest."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

Value = TypeVar("Value")


class _Held:
    """One thing at a time, for as long as the files that it was made of stay the same."""

    def __init__(self) -> None:
        self.follow(None)

    def follow(self, run_folder: Path | None) -> None:
        self._folder = run_folder
        self.let_go()

    def let_go(self) -> None:
        self._held: tuple[object, Any] = None, None

    def is_following(self, folder: Path) -> bool:
        return folder == self._folder

    def has(self, files: Sequence[Path]) -> bool:
        return self.is_following(files[0].parent) and self._held[0] == _identities(files)

    def get(self, files: Sequence[Path], make: Callable[[], Value]) -> Value:
        if not self.is_following(files[0].parent):
            return make()
        identities, (known, value) = _identities(files), self._held
        if known != identities:
            self._held = identities, (value := make())
        return value


def _identities(files: Sequence[Path]) -> list[tuple[Path, int, int, int]]:
    states = ((file, file.stat()) for file in files if file.exists())
    return [(file, state.st_ino, state.st_size, state.st_mtime_ns) for file, state in states]


held = _Held()
