"""Reading the JSON files that describe stored work, and making data fit for JSON."""

from __future__ import annotations

import json
import math
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from marl_grid.core.errors import FileError


class Record(BaseModel):
    """Stored fields. Each must have its type as it is, and those that a later version adds are kept."""

    model_config = ConfigDict(strict=True, frozen=True, allow_inf_nan=False, extra="allow")


Kind = TypeVar("Kind", bound=Record)


def damaged(name: object, error: Exception) -> FileError:
    """The error for a stored file, which names the first wrong field if it is known."""
    cause = getattr(error, "strerror", None) or str(error).partition("\n")[0]
    if isinstance(error, ValidationError):
        first = error.errors()[0]
        cause = f"{'.'.join(map(str, first['loc']))}: {first['msg']}".removeprefix(": ")
    return FileError(f"{name} is damaged: {cause}")


def read_json(path: Path, name: object = None) -> Any:
    """The data in a file. Messages call it by `name`, if that is not its path."""
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError) as error:
        raise damaged(name or path, error) from None


def read_record(kind: type[Kind], path: Path, name: object = None) -> Kind:
    """The checked fields of a file. Messages call it by `name`, if that is not its path."""
    try:
        return kind.model_validate_json(path.read_bytes())
    except (OSError, ValueError) as error:
        raise damaged(name or path, error) from None


def strict(value: Any) -> Any:
    """Plain data with None in place of each NaN and infinity, since JSON has neither."""
    if isinstance(value, dict):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list):
        return [strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
