"""A store whose ledger takes what people type, once it has been screened for participants' ids."""

from collections.abc import Sequence

from evalqc.errors import SettingsError
from evalqc.study.privacy.known_ids import KnownIds
from evalqc.study.store.folder import Store


class NamesParticipantError(SettingsError):
    """`text` is the one that was refused."""

    def __init__(self, message: str, text: str) -> None:
        super().__init__(message)
        self.text = text


class ScreenedStore(Store):
    def screen(self, texts: Sequence[str]) -> None:
        known = KnownIds.of_store(self.path, self.ledger)
        for text in texts:
            if found := known.find(text):
                raise NamesParticipantError(
                    f"That text holds a participant's id ({_point_at(text, *min(found))}), and would stay in the audit "
                    "trail for good. Nothing was recorded. Leave the id out. If the number means something else, say "
                    "what, as in `serial 12345`, `58 records` or `1250 Hz`.",
                    text,
                )


def _point_at(text: str, start: int, end: int) -> str:
    """A plain number may be meant as something else, so it is quoted. What can only be an id is not repeated."""
    word, place = text[start:end], len(text[: start + 1].split())
    shown = word if word.isdecimal() else f"{word[0]}…{word[-1]}"
    return f"word {place}, “{shown}”"
