"""Messages that name an argument as its caller wrote it.

The code behind a command and its Python function is the same, and its messages name flags, such as `--resume`. For a
caller in Python, `naming_arguments` turns those into the function's arguments.
"""

from __future__ import annotations

import functools
import inspect
import logging
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import ParamSpec, TypeVar

from marl_grid.core.errors import InputError

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_settled = ContextVar("settled", default=False)
"""Whether an outer caller decides the wording."""
_FLAG = re.compile(r"`[^`]*`|(?<![^\s(])(?:--survival none|--[a-z]+|-c)(?=[\s,:;)]|\.(?!\w)|$)")
"""A flag, or else a quoted command, which is left as it is."""
_RENAMED = {"--stressor": "stressors", "-c": "controller", "--set": "overrides"}
_OTHERS = {"--survival none": "survival=None", "--set": "`Scenario.override`", "--seeds": "seeds with `train_seeds`"}


@contextmanager
def keeping_flags() -> Iterator[None]:
    """Leave the block's messages as they are, as the command line needs them."""
    token = _settled.set(True)
    try:
        yield
    finally:
        _settled.reset(token)


def naming_arguments(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Have a public function's errors and notes name its arguments in place of the flags that stand for them."""
    parameters = inspect.signature(function).parameters
    own = {name: f"{name}=True" if it.default is False else f"`{name}`" for name, it in parameters.items()}
    names = _OTHERS | {f"--{name}": text for name, text in own.items()}
    names |= {flag: own[name] for flag, name in _RENAMED.items() if name in own}

    @functools.wraps(function)
    def call(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        if _settled.get():
            return function(*arguments, **options)
        with keeping_flags(), _reworded(names):
            return function(*arguments, **options)

    return call


@contextmanager
def _reworded(names: Mapping[str, str]) -> Iterator[None]:
    def in_python(text: str) -> str:
        return _FLAG.sub(lambda found: names.get(found[0], found[0]), text)

    def reword(record: logging.LogRecord) -> bool:
        record.msg, record.args = in_python(record.getMessage()), ()
        return True

    (log := logging.getLogger("marl_grid")).addFilter(reword)
    try:
        yield
    except InputError as error:
        if len(error.args) == 1 and isinstance(error.args[0], str):
            error.args = (in_python(error.args[0]),)
        raise
    finally:
        log.removeFilter(reword)
