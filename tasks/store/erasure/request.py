"""A request to erase: checked, previewed, and carried out."""

from collections.abc import Callable
from dataclasses import dataclass

from evalqc.errors import SettingsError, StoreError
from evalqc.study.privacy.erased_list import ErasedList
from evalqc.study.privacy.id_spotting import IdSpotter
from evalqc.study.privacy.mentions import Mentions, whole_word
from evalqc.study.settings import Study
from evalqc.study.store.amendments import ERASED
from evalqc.study.store.disk import FileHashes
from evalqc.study.store.folder import ERASED_FILE, Store
from evalqc.study.store.ledger import Entry
from evalqc.study.store.pending import finish_amendment, stage_file
from evalqc.tasks.lifecycle import recover_crashed_runs, redraw_index
from evalqc.tasks.store.erasure.search import Erasure, search_store


@dataclass(frozen=True, kw_only=True)
class ErasureRequest:
    ids: frozenset[str]
    why: str
    by: str | None = None
    in_advance: bool = False  # for someone who is in no stored file, but may be in a later extract
    drop_unreadable: bool = False

    def __post_init__(self) -> None:
        if not self.ids or "" in self.ids:
            raise SettingsError("--participant is empty. Give the id as the extract has it.")
        if not self.why.strip():
            raise SettingsError("Say with --why on what grounds the participant is erased.")
        recorded = f"{self.why}\n{self.by or ''}"
        embedded = (name.lower() in recorded.lower() for name in Mentions(self.ids).ids)
        if whole_word(self.ids).search(recorded) or any(embedded) or IdSpotter(self.ids).find(recorded):
            raise SettingsError("--why or --by holds the participant's id, and the ledger would keep it. Reword it.")


def preview_erasure(store: Store, study: Study, request: ErasureRequest) -> Erasure | None:
    """This writes nothing, so the new files' hashes are not known. None if they have been erased already."""
    _check_study(study)
    store.ledger.check_typed(request.why, request.by)
    erased = ErasedList.read(store, study)
    return _checked(search_store(store, study, request.ids, stage=lambda write: "unknown"), request, erased)


def erase_participants(
    store: Store, study: Study, request: ErasureRequest, show: Callable[[Erasure], None]
) -> Entry | None:
    """`show` is called before anything changes. None if they have been erased already."""
    _check_study(study)
    store.ledger.check_typed(request.why, request.by)
    with store.between_runs():
        recover_crashed_runs(store, study)
        erased = ErasedList.read(store, study)
        try:
            found = search_store(store, study, request.ids, stage=lambda write: stage_file(store, write))
            if (erasure := _checked(found, request, erased)) is None:
                return None
            show(erasure)
            erased.add(sorted(request.ids), study)
            listed = stage_file(store, lambda file: file.write(erased.model_dump_json(indent=2).encode() + b"\n"))
            files = {ERASED_FILE: {"old": FileHashes().hash_file(store.path / ERASED_FILE), "new": listed}}
            files |= {file.path: {"old": file.old, "new": file.new} for file in erasure.files}
            said = {"by": request.by, "why": request.why, "erasure_secret": study.store.erasure_secret}
            entry = store.ledger.append(ERASED, **said, participants=len(request.ids), files=files)
        finally:
            finish_amendment(store)
        redraw_index(store, study)
        return entry


def _check_study(study: Study) -> None:
    if study.columns.participant is None:
        raise SettingsError(
            f"{study.file.name} names no participant column, so nobody's rows can be found. Set `participant` under "
            "[columns]."
        )


def _checked(erasure: Erasure, request: ErasureRequest, erased: ErasedList) -> Erasure | None:
    earlier = erased.recognise(list(request.ids)).keys()
    if request.ids <= earlier and not (erasure.found or erasure.is_mentioned):
        return None
    absent = request.ids - erasure.found - earlier
    if absent and not request.in_advance:
        which = "that participant" if len(request.ids) == 1 else f"{len(absent)} of those participants"
        alike = " An id there differs only in case or spaces." if erasure.alike else ""
        raise SettingsError(
            f"No stored file has a row of {which}, so nothing was erased.{alike} Give the id exactly as the extract "
            "has it, leading zeros included. If it is right, --in-advance keeps them out of later runs."
        )
    if erasure.unreadable_of_complete_runs and not request.drop_unreadable:
        raise StoreError(
            f"extracts/{erasure.unreadable_of_complete_runs[0]} was analysed once, but its participants cannot be "
            "read now, so nothing was erased. Run `evalqc verify`. To drop such extracts whole, add --drop-unreadable."
        )
    return erasure
