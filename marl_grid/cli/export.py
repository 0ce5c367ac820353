"""`export`."""

from __future__ import annotations

from pathlib import PurePath
from typing import Annotated

import typer

from marl_grid.cli.options import VerboseOption
from marl_grid.cli.output import say, say_whole
from marl_grid.core.columns import TextColumn, aligned
from marl_grid.core.progress import waiting
from marl_grid.core.text import counted

_MOST_GRAPHS = 8
_PURPOSES = {
    "manifest.json": "The inputs and outputs, with their units",
    "marl_grid_runtime.py": "The code that runs the controller on site",
}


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
    verbose: VerboseOption = False,
) -> None:
    """Write agents as ONNX files, or a fitted rule, with a runtime that needs only NumPy and onnxruntime."""
    from marl_grid.deploy.folder import export_run

    with waiting("Exporting"):
        paths = export_run(run, out, overwrite, scenario)
    if verbose:
        typer.echo("\n".join(map(str, paths)))
        return
    names = [PurePath(path).name for path in paths]
    graphs = [name for name in names if name.endswith(".onnx")]
    rows = dict.fromkeys(graphs[:_MOST_GRAPHS], "The policy of an agent, or of a group of like agents")
    if more := graphs[_MOST_GRAPHS:]:
        rows[f"and {len(more):,} more"] = ""
    rows |= {name: _PURPOSES.get(name, "") for name in names if name not in graphs}
    table = aligned([TextColumn("File", list(rows), True), TextColumn("Holds", list(rows.values()), True)])
    say(f"Exported {run} as {counted(len(names), 'file')}.\n\n{table}\n")
    say_whole("Export:", out)
    say("Next, copy that folder to the site, and use Agent from marl_grid_runtime there.")
