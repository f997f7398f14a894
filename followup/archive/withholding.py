"""Keep out of the archive any id that entered the ledger before ids were refused as strictly as now."""

import dataclasses
import functools
import html
import json
import re
from typing import Any

from evalqc.study.privacy.known_ids import KnownIds
from evalqc.study.store.folder import Store
from evalqc.study.store.ledger import LEDGER_FILE, TYPED_FIELDS, Entry

_WRITTEN_BY_PEOPLE = (*TYPED_FIELDS, "where", "query")  # a filter in the settings may list participants
_TEXT_IN_A_PAGE = re.compile(r"<style>.*?</style>|(?<=>)([^<]+)", re.DOTALL)


class Withholder:
    """`entries` are the ledger's, with ids masked. `withheld` has the numbers of those that this changed."""

    def __init__(self, store: Store) -> None:
        self._store, originals = store, list(store.ledger.entries())
        self._mask = functools.cache(KnownIds.of_store(store.path, store.ledger).mask)
        self.entries = [dataclasses.replace(entry, data=self._masked(entry.data)) for entry in originals]
        self.withheld = [entry.number for entry, kept in zip(originals, self.entries, strict=True) if entry != kept]

    def ledger_file(self) -> bytes:
        """Line for line as stored. A withheld entry keeps its place and its hashes, so the chain can be followed."""
        lines = (self._store.path / LEDGER_FILE).read_bytes().split(b"\n")[: len(self.entries)]
        for number in self.withheld:
            links = {name: json.loads(lines[number - 1])[name] for name in ("number", "kind", "previous", "hash")}
            lines[number - 1] = json.dumps({"withheld": "it holds a participant's id", **links}).encode()
        return b"".join(line + b"\n" for line in lines)

    def entry(self, original: Entry) -> Entry:
        return self.entries[original.number - 1]

    def page(self, page: str) -> str:
        def mask_text(match: re.Match[str]) -> str:
            text = html.unescape(match[1] or "")
            return match[0] if (masked := self._mask(text, is_typed=False)) == text else html.escape(masked)

        return _TEXT_IN_A_PAGE.sub(mask_text, page)

    def _masked(self, value: Any, is_typed: bool = False) -> Any:
        if isinstance(value, dict):
            return {
                self._masked(key): self._masked(item, is_typed or not {*key.split(".")}.isdisjoint(_WRITTEN_BY_PEOPLE))
                for key, item in value.items()
            }
        if isinstance(value, list):
            return [self._masked(item, is_typed) for item in value]
        return self._mask(value, is_typed=is_typed) if isinstance(value, str) else value
