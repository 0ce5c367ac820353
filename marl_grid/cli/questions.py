"""Putting the reader's questions to a user at a terminal. Each answer becomes the flag that would have given it."""

from __future__ import annotations

import shlex
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

from marl_grid.cli.output import say, say_whole
from marl_grid.cli.reading import Reading
from marl_grid.core.errors import InputError
from marl_grid.core.text import printable

if TYPE_CHECKING:
    from marl_grid.meters import Question

_Result = TypeVar("_Result")


def at_terminal() -> bool:
    """Whether someone can see a question and answer it."""
    return bool(sys.stdin and sys.stdout and sys.stdin.isatty() and sys.stdout.isatty())


def answering(attempt: Callable[[Reading], _Result], reading: Reading) -> _Result:
    """Try until no question is left. Without a terminal, or without an answer, the questions are the error.

    An answer that is refused is taken back, and its question is asked again.
    """
    from marl_grid.meters import Unanswered

    before = None
    while True:
        try:
            return attempt(reading)
        except Unanswered as error:
            try:
                answers = _ask(error.questions[0]) if at_terminal() else {}
            except EOFError:
                answers = {}
            if not answers:
                raise
        except InputError as error:
            if before is None:
                raise
            say(printable(f"That did not work: {error}"))
            reading, before = before, None
            continue
        before = reading
        for name, value in answers.items():
            reading = reading | {name: reading.get(name, []) + value if isinstance(value, list) else value}


def _ask(question: Question) -> Reading:
    say(printable(question.question))
    for number, candidate in enumerate(question.candidates, 1):
        say(printable(f"  {number}. {candidate}"))
    numbered = {str(number): candidate for number, candidate in enumerate(question.candidates, 1)}
    if question.about == "plausibility":
        sure = input("Write the scenario all the same? [y/N] ").strip().lower() in ("y", "yes")
        return {"allow_implausible": True} if sure else {}
    if question.about == "unit":
        answer = input("The unit of all of these, or NAME=UNIT for one: ").strip()
        return _echoed(
            "unit", "units", [answer] if "=" in answer else [f"{n}={answer}" for n in question.candidates if answer]
        )
    if question.about in ("timezone", "repeats", "spikes", "pv_kwp", "dates", "decimal"):
        prompt = {"spikes": "keep or drop", "pv_kwp": "The size in kWp"}.get(question.about, "A number or a name")
        answer = input(f"{prompt}: ").strip()
        answer = numbered.get(answer, answer)
        if question.about == "dates":
            return {"day_first": answer == "day"} if answer in question.candidates else {}
        return dict.fromkeys(_echoed(question.about, question.about, [answer] if answer else []), answer)
    answers: Reading = {}
    for role in (flag.split()[0].removeprefix("--") for flag in question.flags if not flag.endswith(" none")):
        answer = input(f"--{role} (numbers, a name, none, or Enter to skip): ").strip()
        numbers = answer.replace(",", " ").split()
        names = [numbered[n] for n in numbers] if all(n in numbered for n in numbers) else [answer]
        answers |= _echoed(role, role, names)
        if {name for given in answers.values() for name in given} >= set(question.candidates):
            break
    return answers


def _echoed(flag: str, name: str, values: list[str]) -> Reading:
    """An answer, shown as the flags that give it next time."""
    if not values:
        return {}
    say_whole("As flags:", " ".join(f"--{flag.replace('_', '-')} {shlex.quote(value)}" for value in values))
    return {name: values}
