"""Which columns of which files are a site's PV, wind, load and prices."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from marl_grid.core.base import InputError
from marl_grid.meters import Check, Question
from marl_grid.meters.choices import chosen_names
from marl_grid.meters.notes import Notes
from marl_grid.meters.roles import Chosen
from marl_grid.scenario.init.exports import Export, Series

POWERS = {"pv": "PV", "wind": "wind", "load": "a load"}
_FIELDS = {"import": "grid_import", "export": "grid_export", "buy": "price", "sell": "export_price"}
_LONGEST_STEP_MINUTES = 180
_STEPS = (15, 30, 60)


def choose(exports: Sequence[Export], flags: Chosen) -> list[Export]:
    """Give each file the columns that the flags name in it. A flag may also name a file."""
    columns_known = {str(name) for export in exports for name in export.table.frame}
    known = columns_known.union(*(export.names for export in exports))
    chosen: dict[Export, dict[str, list[str]]] = {export: {} for export in exports}
    files: dict[Export, set[str]] = {export: set() for export in exports}
    for role, names in chosen_names(flags, known, shared=known - columns_known).items():
        holders = [e for e in exports if any(e.has(name) or name in e.names for name in names)]
        if len(holders) > 1:
            raise InputError(f"--{role}: {' and '.join(e.path.name for e in holders)} both fit. Name one file")
        for export in holders or exports:
            columns = [name for name in names if export.has(name)]
            if names and not columns:
                files[export].add(role)
                columns = _whole_file(export, role)
            if columns or not names:
                chosen[export][role] = columns
    return [replace(export, chosen=chosen[export], preferred=frozenset(files[export])) for export in exports]


def _whole_file(export: Export, role: str) -> list[str]:
    """The columns that a flag means by a file's name: its only quantity, or none if the file has that role anyway."""
    powers = export.powers()
    if role in powers or getattr(export.roles, _FIELDS.get(role, role), None):
        return []
    found = next(iter(powers.values()))["column"] if len(powers) == 1 else {}
    columns = [info.name for info in export.table.series if info.kind == "power"] or list(export.table.frame.columns)
    if not found and len(columns) > 1:
        raise InputError(
            f"--{role}: name one of the columns of {export.path.name}: {', '.join(map(repr, columns[:12]))}"
        )
    return list(found or columns)


def open_questions(exports: Sequence[Export], needs_prices: bool) -> list[Question]:
    """What the files leave open, as far as it matters to the site."""
    settled = {role for export in exports for role in export.asked_for} | {"timezone"}
    settled |= set() if needs_prices else {"buy", "sell"}
    asked = []
    for export in exports:
        own = [q for q in export.roles.questions if not export.for_prices or q.about in ("buy", "sell", "unit")]
        used = {name for role in POWERS for name in getattr(export.roles, role)}
        own += [q for q in export.table.questions if q.about != "spikes" or used.intersection(q.candidates)]
        unpriced = export.for_prices and not export.roles.price
        place = f"found no price in {export.path.name}." if unpriced else f"{export.path.name}:"
        asked += [
            replace(_by_file(question, export, exports), question=f"{place} {question.question}")
            for question in own
            if question.about not in settled or question.about in export.asked_for
        ]
    weather = [export for export in exports if export.table.weather and not export.roles.pv]
    if weather and not any(export.roles.pv for export in exports):
        text = f"{weather[0].path.name} holds weather: the reader found no PV or load in it. How large is the array?"
        asked.append(Question("pv_kwp", text, (), ("--pv-kwp KWP",)))
    return asked


def _by_file(question: Question, export: Export, exports: Sequence[Export]) -> Question:
    """A question for a role names the file, if other files have a column with the name of its only candidate."""
    if (
        question.flags[0].endswith(" COLUMN")
        and len(question.candidates) == 1
        and sum(e.has(question.candidates[0]) for e in exports) > 1
    ):
        flags = tuple(flag.replace("COLUMN", "FILE") for flag in question.flags)
        return replace(question, candidates=(str(export.path),), flags=flags)
    return question


def find_powers(exports: Sequence[Export], notes: Notes) -> dict[str, Series]:
    """The site's `pv`, `wind` and `load`, as far as the files have them."""
    offers = {export: export.powers() for export in exports if not export.for_prices}
    meters = [export for export in offers if export.only_grid]
    others = [export for export, powers in offers.items() if powers and not export.only_grid]
    wanted = any(export.asked_for & POWERS.keys() or export.options.pv_kwp for export in exports)
    if meters and others and not wanted:
        # A grid meter's PV and load only mean something together.
        unused = meters if any("load" in offers[export] for export in others) else others
        offers = {export: powers for export, powers in offers.items() if export not in unused}
        names = " and ".join(export.path.name for export in unused)
        notes.append(Check(f"Not used: {names}. PV and load come either from a grid meter or from their own meters."))

    holders = {}
    for role, title in POWERS.items():
        offered = [export for export, powers in offers.items() if role in powers]
        offered = [export for export in offered if role in export.asked_for] or offered
        if len(offered) > 1:
            text = f"Several files hold {title}, for the same time or in other columns. Which is the site's?"
            notes.append(Question(role, text, tuple(str(export.path) for export in offered), (f"--{role} FILE",)))
        if offered:
            holders[role] = offered[0]
    if not holders:
        columns = [info for export in offers for info in export.table.series]
        listed = ", ".join(f"{info.name!r} ({info.unit or 'no unit'})" for info in columns[:12])
        raise InputError(
            f"found no PV or load in {' or '.join(str(export.path) for export in offers)}. The columns are {listed}. "
            "Give a missing unit with --unit kW, or name a column with --pv or --load"
        )
    meter, roof = holders.get("load"), holders.get("pv")
    apart = meter is not roof and roof and not roof.table.weather and roof.roles.pv != roof.roles.grid_export
    if meter and roof and apart and "load" not in meter.asked_for and meter.roles.load == meter.roles.grid_import:
        text = (
            f"{meter.path.name} has the import, which lacks the PV of {roof.path.name} that is used on site. For "
            "the true load, put both into one file. Should the import stand for the load all the same?"
        )
        notes.append(Question("load", text, tuple(meter.roles.load), ("--load COLUMN",)))
    return {role: offers[export][role] | _repeat(export, meter, notes) for role, export in holders.items()}


def _repeat(export: Export, measured: Export | None, notes: Notes) -> Series:
    """Weather, or a year of prices, from another time than the measurements is matched by date."""
    if measured is None or export is measured or export.on_site:
        return {}
    (start, end), (first, last) = export.span, measured.span
    shared = (min(end, last) - max(start, first)) / (last - first)
    if not (shared < 0.99 if export.table.weather else shared < 0.5 and (end - start).days >= 360):
        return {}
    notes.append(Check(f"The values of {export.path.name} are those of the same date in its own years."))
    return {"repeat": True}


def find_prices(exports: Sequence[Export], powers: Mapping[str, Series], notes: Notes) -> dict[str, Series]:
    """`buy` and `sell`, from the file that a flag chooses, or else from the last that has each."""
    file = (powers.get("load") or next(iter(powers.values())))["file"]
    measured = next(export for export in exports if export.path.resolve() == file)
    found = {}
    for name in ("buy", "sell"):
        holders = [export for export in exports if getattr(export.roles, _FIELDS[name])]
        for export in ([export for export in holders if name in export.asked_for] or holders)[-1:]:
            found[name] = export.series(getattr(export.roles, _FIELDS[name]), **_repeat(export, measured, notes))
    return found


def step_of(exports: Sequence[Export], series: Mapping[str, Series]) -> int:
    """The scenario's step in minutes: the finest of its files, within 15 to 60."""
    steps = []
    for export in exports:
        if roles := [name for name, fields in series.items() if fields.get("file") == export.path.resolve()]:
            steps.append(export.table.step_minutes)
            if steps[-1] > _LONGEST_STEP_MINUTES and POWERS.keys() & roles:
                raise InputError(
                    f"{export.path} has a value every {steps[-1] / 60:g} hours. A battery works within the day, so "
                    "export the data by the hour or finer"
                )
    return next((step for step in _STEPS if step >= min(steps)), _STEPS[-1])
