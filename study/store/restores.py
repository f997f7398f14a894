"""Restores from a backup, as the ledger tells them: the rollback that was noticed, and the reason that was given."""

from collections.abc import Collection, Mapping

from evalqc.errors import SettingsError
from evalqc.study.store.amendments import RESTORED
from evalqc.study.store.ledger import Entry, Ledger, check_heads

ROLLED_BACK = "rollback_noticed"


def unrecorded_rollbacks(ledger: Ledger) -> list[Entry]:
    restored = max((entry.number for entry in ledger.of_kind(RESTORED)), default=0)
    return [entry for entry in ledger.of_kind(ROLLED_BACK) if entry.number > restored]


def record_restore(
    ledger: Ledger, *, why: str, by: str | None, heads: Collection[str], lost_files: Mapping[str, str]
) -> Entry:
    """`heads` were issued after the backup was made. Those that the store noticed itself are added."""
    check_heads(heads)
    with ledger.writing():
        rollbacks = unrecorded_rollbacks(ledger)
        if any(map(ledger.holds, heads)):
            raise SettingsError("The ledger passes through that head, so it was not lost. Give a later one, or none.")
        lost = sorted({*heads, *(entry.data["head"] for entry in rollbacks)}, key=_number_of)
        first_lost = min([len(ledger.entries()) + 1, *(entry.number for entry in rollbacks), *map(_number_of, lost)])
        files = {path: {"old": digest, "new": None} for path, digest in lost_files.items()}
        return ledger.append(RESTORED, by=by, why=why, intact_to=first_lost - 1, lost_heads=lost, files=files)


def restore_that_lost(ledger: Ledger, head: str) -> Entry | None:
    """A head counts as lost if a restore names it, or it lies between that backup's end and a head that is named."""
    for entry in ledger.of_kind(RESTORED):
        lost = entry.data["lost_heads"]
        if head in lost or entry.data["intact_to"] < _number_of(head) < max(map(_number_of, lost), default=0):
            return entry
    return None


def _number_of(head: str) -> int:
    return int(head.partition("-")[0])
