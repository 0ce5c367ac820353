"""What the reader says of a file: what it assumed, what deserves a look, and what it has to ask."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from marl_grid.core.base import InputError
from marl_grid.core.text import printable


class Check(str):
    """An assumption that the user should look at. Commands print these first, and the others only if verbose."""

    __slots__ = ()


@dataclass(frozen=True)
class Question:
    """Something that a file leaves open, and the flags that settle it."""

    about: str
    """`unit`, `timezone`, `repeats`, `dates`, `decimal`, `spikes`, `pv_kwp`, `plausibility`, or a role."""
    question: str
    candidates: tuple[str, ...]
    """The columns that it is about, or the possible answers."""
    flags: tuple[str, ...]
    """Each with an example of its value."""

    def __str__(self) -> str:
        shown = [*map(repr, self.candidates[:12]), *["..."][: len(self.candidates) > 12]]
        candidates = f" Candidates: {', '.join(shown)}." if shown else ""
        return f"{self.question}{candidates} Settle it with {' or '.join(self.flags)}."


Notes = list[str | Question]


class Unanswered(InputError):
    """Questions that need an answer before a command can go on."""

    def __init__(self, questions: Iterable[Question]) -> None:
        self.questions = tuple(dict.fromkeys(questions))
        lines = "".join(f"\n- {printable(str(question))}" for question in self.questions)
        super().__init__(f"nothing is written until this is settled:{lines}")


def sentences(notes: Notes) -> tuple[str, ...]:
    """The assumptions among some notes, each once."""
    return tuple(dict.fromkeys(note for note in notes if isinstance(note, str)))


def questions(notes: Notes) -> tuple[Question, ...]:
    """The questions among some notes, each once."""
    return tuple(dict.fromkeys(note for note in notes if isinstance(note, Question)))
