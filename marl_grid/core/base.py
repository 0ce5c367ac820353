"""What every package shares: the error for bad input, the base of all settings, and the array type."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from typing import Any

from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, model_validator

from marl_grid.core.errors import InputError

__all__ = ["Array", "InputError", "Spec", "unknown"]

Array = NDArray[Any]


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that does not exist, with the nearest one that does."""
    names = sorted(known)
    near = difflib.get_close_matches(str(name), names, n=1)
    listed = ", ".join(names[:24]) + (", ..." if len(names) > 24 else "")
    hint = f"Did you mean {near[0]!r}?" if near else f"Choose from: {listed or 'none here'}."
    return InputError(f"unknown {what} {name!r}. {hint}")


class Spec(BaseModel):
    """Checked, read-only settings. A field's docstring is its entry in the scenario reference."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True)

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """Settings in the checkpoint of an earlier release lack the fields that came later."""
        super().__setstate__(state)
        for name in type(self).model_fields.keys() - vars(self).keys():
            self.__dict__[name] = type(self).model_fields[name].get_default(call_default_factory=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if isinstance(data, dict):
            for key in data:
                if key not in cls.model_fields:
                    raise unknown("key", key, cls.model_fields)
        return data
