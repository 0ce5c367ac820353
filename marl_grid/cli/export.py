"""`export`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer


def export(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="A run folder, or RUN+guard.", show_default=False)],
    out: Annotated[Path, typer.Option("--out", file_okay=False, help="The folder to write.")],
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an earlier export.")] = False,
) -> None:
    """Write one ONNX file for each agent, a manifest, and a runtime that needs only NumPy and onnxruntime."""
    from marl_grid.deploy.folder import export_run

    for path in export_run(run, out, overwrite):
        typer.echo(path)
