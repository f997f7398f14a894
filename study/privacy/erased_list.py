"""What is kept of erased participants, so that a later extract can be stored without them: a keyed hash of each id.

Whatever recognises an id can also be asked about guessed ids, and a study's ids are easy to guess; a slow hash would
not change that, since a run has to ask about every id each night. So the hashes stay out of the ledger, which is
exported and cannot be changed; their key is random, so that two stores cannot be compared; and with
`store.erasure_secret` a part of the key is not in the store or its backups at all.
"""

import hashlib
import secrets
from collections.abc import Iterable
from pathlib import Path
from typing import Self

from pydantic import BaseModel, PrivateAttr

from evalqc.errors import AuditError, SettingsError
from evalqc.study.settings import Study
from evalqc.study.settings.base import resolve_secret
from evalqc.study.store.amendments import ERASED, Amendments
from evalqc.study.store.disk import FileHashes
from evalqc.study.store.folder import ERASED_FILE, Store
from evalqc.study.store.ledger import Ledger

_SETTING = "store.erasure_secret"
_HASH_BYTES = 16


class ErasedList(BaseModel):
    salt: str
    secret_check: str | None = None  # tells a wrong secret, with which nobody would be recognised
    fingerprints: list[str] = []  # in the order of erasure
    _secret: bytes | None = PrivateAttr(default=None)

    @classmethod
    def read(cls, store: Store, study: Study) -> Self:
        return cls._read(store.path, store.ledger, study.store.erasure_secret)

    @classmethod
    def read_as_recorded(cls, folder: Path, ledger: Ledger) -> Self:
        """With the secret that the ledger last named, for a caller that has no study file."""
        named = [
            entry.data.get("erasure_secret")
            if entry.kind == ERASED
            else entry.data["settings"]["store"].get("erasure_secret")
            for entry in ledger.of_kind(ERASED, "settings_changed")
        ]
        return cls._read(folder, ledger, next(filter(None, reversed(named)), None))

    @classmethod
    def _read(cls, folder: Path, ledger: Ledger, setting: str | None) -> Self:
        file = folder / ERASED_FILE
        found = FileHashes().hash_file(file)
        if found not in (Amendments(ledger, finished_only=early).hash_of(ERASED_FILE) for early in (False, True)):
            raise AuditError(
                f"{ERASED_FILE} has been edited or removed, so erased participants cannot be recognised. "
                "Restore it from a copy."
            )
        erased = cls.model_validate_json(file.read_bytes()) if found else cls(salt=secrets.token_hex(32))
        if erased.secret_check:
            erased._secret = erased._read_secret(setting)
            if erased._secret is None or _keyed(b"", erased._secret).hex() != erased.secret_check:
                raise SettingsError(
                    f"Erased participants are recognised with the secret that {_SETTING} gave when they were erased. "
                    "It is missing or differs now. Set it as it was."
                )
        return erased

    def add(self, ids: Iterable[str], study: Study) -> None:
        if not self.secret_check and (secret := self._read_secret(study.store.erasure_secret)):
            # It covers earlier erasures too.
            self._secret, self.secret_check = secret, _keyed(b"", secret).hex()
            self.fingerprints = [_keyed(bytes.fromhex(earlier), secret).hex() for earlier in self.fingerprints]
        self.fingerprints = list(dict.fromkeys([*self.fingerprints, *self._fingerprints_of(ids)]))

    def recognise(self, ids: list[str]) -> dict[str, int]:
        """Those of the ids that were erased, each with its place in the list, from 1."""
        places = {fingerprint: place for place, fingerprint in enumerate(self.fingerprints, 1)}
        pairs = zip(ids, self._fingerprints_of(ids), strict=True) if places else ()
        return {name: places[fingerprint] for name, fingerprint in pairs if fingerprint in places}

    def _fingerprints_of(self, ids: Iterable[str]) -> Iterable[str]:
        salt, secret = bytes.fromhex(self.salt), self._secret
        salted = (_keyed(name.encode(errors="replace"), salt) for name in ids)
        return ((_keyed(digest, secret) if secret else digest).hex() for digest in salted)

    def _read_secret(self, setting: str | None) -> bytes | None:
        if setting is None:
            return None
        secret = resolve_secret(setting, _SETTING)
        return hashlib.sha256((self.salt + secret).encode(errors="replace")).digest()


def _keyed(message: bytes, key: bytes) -> bytes:
    return hashlib.blake2s(message, key=key, digest_size=_HASH_BYTES).digest()
