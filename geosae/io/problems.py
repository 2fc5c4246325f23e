"""Gathering problems, so that the user hears of them all at once."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from geosae.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


def column_place(values: "pd.Series", source: str) -> str:
    """The start of a message about a column."""
    return source if values.name is None else f"{source}: column {values.name!r}"


class Problems:
    """The messages of several checks, raised as one error with a line each."""

    def __init__(self) -> None:
        self.lines: list[str] = []

    def add(self, message: str) -> None:
        """Note a problem."""
        self.lines += [line for line in message.splitlines() if line not in self.lines]

    @contextmanager
    def noted(self) -> Iterator[None]:
        """Note the block's `InputError`, and carry on after the block."""
        try:
            yield
        except InputError as error:
            self.add(str(error))

    def raise_any(self) -> None:
        """Stop if there has been a problem."""
        if self.lines:
            raise InputError("\n".join(self.lines))
