"""A long list, a page at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

T = TypeVar("T")


@dataclass(frozen=True)
class Sheet(Generic[T]):
    items: Sequence[T]
    number: int  # from 1
    pages: int
    total: int


def sheet_of(items: Sequence[T], asked: str, size: int) -> Sheet[T]:
    """`asked` is the page's number as the address has it. One that is no page gives the nearest."""
    pages = max(1, -(-len(items) // size))
    number = min(max(int(asked), 1), pages) if asked.isascii() and asked.isdigit() and len(asked) < 10 else 1
    return Sheet(items[(number - 1) * size : number * size], number, pages, len(items))
