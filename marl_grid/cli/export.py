"""`export`."""

from __future__ import annotations

from typing import Annotated

import typer


def export(
    run: Annotated[
        str,
        typer.Argument(
            metavar="RUN",
            help="A run folder, a rule from `fit`, their s3:// address, or rule-tuned. Add +guard for the guard.",
            show_default=False,
        ),
    ],
    out: Annotated[str, typer.Option("--out", metavar="DIR", help="The folder to write, or s3://BUCKET/PREFIX.")],
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an earlier export.")] = False,
    scenario: Annotated[
        str | None,
        typer.Option("--scenario", help="The site to fit rule-tuned on, or another site for a rule's file."),
    ] = None,
) -> None:
    """Write agents as ONNX files, or a fitted rule, with a runtime that needs only NumPy and onnxruntime."""
    from marl_grid.deploy.folder import export_run

    for path in export_run(run, out, overwrite, scenario):
        typer.echo(path)
