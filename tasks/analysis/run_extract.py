"""The extract that a run read, to be read again for the columns that the run did not use."""

from collections.abc import Iterator
from contextlib import contextmanager

from evalqc.errors import InputError
from evalqc.extract.measurements import fetched
from evalqc.extract.sources import Source
from evalqc.study.privacy.erased_list import ErasedList
from evalqc.study.settings import Study, parse_study
from evalqc.study.store.disk import sha256_of
from evalqc.study.store.folder import Store
from evalqc.study.store.manifest import Manifest
from evalqc.study.store.names import renames_since
from evalqc.tasks.store.kept_extracts import kept_sources, reduce_sources


class RunExtract:
    def __init__(self, study: Study, store: Store, run_id: str) -> None:
        self._study, self._store, self.manifest = study, store, Manifest.read(store.runs / run_id)
        then, renamed = parse_study(self.manifest.settings, study.file), renames_since(store.ledger, run_id)
        outcomes = {renamed.get("outcome", {}).get(name, name): each for name, each in then.outcomes.items()}
        self.settings = then.model_copy(update={"outcomes": outcomes})  # the run's, under today's names

    @property
    def kept(self) -> list[Source]:
        return kept_sources(self._store, self.manifest)

    @contextmanager
    def with_every_column(self) -> Iterator[list[Source]]:
        """A store that keeps only the columns in use needs the extract itself, which must not have changed."""
        if self.settings.store.columns == "all":
            yield self.kept
            return
        study = self._study
        every = self.settings.model_copy(update={"store": study.store.model_copy(update={"columns": "all"})})
        with fetched(study) as sources:
            received = [source.received_sha256 or source.sha256 for source in self.manifest.sources]
            if [sha256_of(source.path) for source in sources] != received:
                raise InputError(
                    'The store keeps only the columns in use (`columns = "used"`), so the others have to come from '
                    f"the extract, which has changed since run {self.manifest.run_id}. Run the check first."
                )
            yield reduce_sources(sources, every, ErasedList.read(self._store, study))[0]

    def read_differently(self) -> InputError:
        return InputError(
            f"This release reads other rows from the extract than run {self.manifest.run_id} did. Run the check first."
        )
