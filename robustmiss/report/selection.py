"""Which coefficients a summary or a plot shows, and under what names.

``Selection.read`` checks the user's ``keep``, ``drop`` and ``labels``, and
``Selection.of`` applies them to one model.
"""

import difflib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from robustmiss.data.formula.coding import ColumnOrigin, FactorPart
from robustmiss.exceptions import ArgumentError
from robustmiss.problem import Problem
from robustmiss.report.layout import Page
from robustmiss.wording import listing

CONSTANTS = ("Intercept", "const")
_TIMES = " \N{MULTIPLICATION SIGN} "


@dataclass(frozen=True)
class Effects:
    """A factor whose levels each have an effect in the model.

    ``variable`` is the same however the factor is coded, such as "state". ``label`` is
    what it is called in print, and ``listed`` whether any of its levels has a row.
    """

    variable: str
    label: str
    levels: int
    listed: bool

    @property
    def title(self) -> str:
        """The name of the line that stands for the levels."""
        return f"{self.label} effects"


@dataclass(frozen=True)
class Shown:
    """What is shown of one model's coefficients.

    Attributes
    ----------
    labels : dict
        The printed name of each column of x and z that is shown.
    effects : list of Effects
    hidden : list of str
        The columns that are left out, and that no line of effects stands for.
    chosen : bool
        Whether the user listed what to keep, so that no limit should cut it short.
    """

    labels: dict[str, str]
    effects: list[Effects]
    hidden: list[str]
    chosen: bool

    @property
    def unlisted(self) -> list[Effects]:
        """The factors that get one line in place of their levels."""
        return [effects for effects in self.effects if not effects.listed]

    def rows(self, table: pd.DataFrame) -> pd.DataFrame:
        """Select and rename the rows of a table that is indexed by column names."""
        return table[table.index.isin(list(self.labels))].rename(index=self.labels)

    def noted_on(self, page: Page) -> Page:
        """Add the lines of effects to a page's head, and a note on hidden rows."""
        head, *rest = page.blocks
        lines = [[f"{e.title}:", f"yes ({e.levels})", "", ""] for e in self.unlisted]
        rows = [*head.rows[: head.wide], *lines, *head.rows[head.wide :]]
        head = replace(head, rows=rows, wide=head.wide + len(lines))
        notes = page.notes + notes_on_hidden(self.hidden)
        return replace(page, blocks=[head, *rest], notes=notes)


def notes_on_hidden(hidden: list[str]) -> list[str]:
    """Count the columns whose coefficients were fitted, and are left out."""
    if not hidden:
        return []
    columns = "1 column is" if len(hidden) == 1 else f"{len(hidden)} columns are"
    return [f"{columns} fitted but not shown. summary_frame() has every row."]


@dataclass(frozen=True)
class Selection:
    """The user's ``keep``, ``drop`` and ``labels``. ``keep`` is None to keep all."""

    keep: frozenset[str] | None
    drop: frozenset[str]
    labels: dict[str, str]

    @classmethod
    def read(
        cls, keep: Any, drop: Any, labels: Any, problems: Iterable[Problem]
    ) -> "Selection":
        """Check the arguments. A name is known if any of the ``problems`` has it."""
        problems = list(problems)
        origins = [origin for problem in problems for origin in _origins(problem)]
        known = [origin.term for origin in origins]
        known += [origin.name for origin in origins]
        kept = None if keep is None else _known_names("keep", keep, known)
        dropped = _known_names("drop", [] if drop is None else drop, known)
        labels = {} if labels is None else labels
        if not isinstance(labels, Mapping):
            raise ArgumentError(
                "labels must be a dict from names to the text that replaces them, "
                f"such as {{'x1': 'Age'}}, not a {type(labels).__name__}."
            )
        # A factor can be labelled even if it occurs only inside interactions.
        factors = [part.code for origin in origins for part in origin.parts]
        factors += [p.design.absorbed.name for p in problems if p.design.absorbed]
        _known_names("labels", labels, known + factors)
        for name, label in labels.items():
            if not isinstance(label, str):
                raise ArgumentError(
                    f"labels must give text for {name!r}, not {label!r}."
                )
        return cls(kept, dropped, {k: " ".join(v.split()) for k, v in labels.items()})

    def of(self, problem: Problem) -> Shown:
        """Apply the selection to one model."""
        origins = _origins(problem)
        labels = {o.name: self._label(o) for o in origins if self._shows(o)}
        listed = {origin.term for origin in origins if origin.name in labels}
        effects = {}
        if (absorbed := problem.design.absorbed) is not None:
            name, count = absorbed.name, len(absorbed.labels)
            effects[""] = Effects(name, self.labels.get(name, name), count, False)
        for origin in origins:
            if len(origin.parts) == 1 and (part := origin.parts[0]).levels:
                label = self.labels.get(part.code, part.variable)
                effects[origin.term] = Effects(
                    part.variable, label, part.levels, origin.term in listed
                )
        hidden = [
            origin.name
            for origin in origins
            if origin.name not in labels
            and (origin.term in listed or origin.term not in effects)
        ]
        return Shown(labels, list(effects.values()), hidden, self.keep is not None)

    def _shows(self, origin: ColumnOrigin) -> bool:
        names = {origin.name, origin.term}
        return (self.keep is None or bool(names & self.keep)) and not names & self.drop

    def _label(self, origin: ColumnOrigin) -> str:
        """Name a column by its own label, else its term's, else its factors'."""
        if origin.name in self.labels:
            return self.labels[origin.name]
        if origin.term in self.labels:
            return _with_levels(self.labels[origin.term], origin.parts)
        pieces = [self._part_label(part) for part in origin.parts]
        if pieces == [part.name for part in origin.parts]:
            return origin.name
        return _TIMES.join(pieces)

    def _part_label(self, part: FactorPart) -> str:
        if part.name in self.labels:
            return self.labels[part.name]
        if part.code in self.labels:
            return _with_levels(self.labels[part.code], [part])
        return part.name


def shown_of(problem: Problem, keep: Any, drop: Any, labels: Any) -> Shown:
    """Check ``keep``, ``drop`` and ``labels``, and apply them to a single model."""
    return Selection.read(keep, drop, labels, [problem]).of(problem)


def _origins(problem: Problem) -> list[ColumnOrigin]:
    return [*problem.design.origins("x"), *problem.design.origins("z")]


def _with_levels(label: str, parts: Iterable[FactorPart]) -> str:
    """Tell a term's columns apart: "Race: Black", or for a spline "Age[0]"."""
    label += "".join(part.suffix for part in parts if not part.levels)
    levels = [part.level for part in parts if part.levels]
    return f"{label}: {', '.join(levels)}" if levels else label


def _known_names(argument: str, given: Any, known: list[str]) -> frozenset[str]:
    """Return one name or several as a set, and refuse any that is not ``known``."""
    names = list(given) if pd.api.types.is_list_like(given) else [given]
    choices = dict.fromkeys(known)
    for name in names:
        if not isinstance(name, str):
            raise ArgumentError(
                f"{argument} takes the names of terms or columns as text, such as "
                f"{known[-1]!r}, not {name!r}."
            )
        if name not in choices:
            near = _nearest(name, list(choices))
            advice = f"Choose from {listing(choices)}."
            if near:
                advice = f"Did you mean {' or '.join(map(repr, near))}?"
            raise ArgumentError(
                f"{argument} has {name!r}, which is no term or column of x or z. "
                f"{advice}"
            )
    return frozenset(names)


def _nearest(name: str, known: list[str]) -> list[str]:
    """Return up to three like names, led by the shortest that contains ``name``."""
    folded = {other.casefold(): other for other in known}
    word = name.casefold()[:200]
    containing = sorted((other for other in folded if word in other), key=len)
    near = containing[:1] + difflib.get_close_matches(word, folded, 3, 0.5)
    return [folded[other] for other in dict.fromkeys(near)][:3]
