"""How factors become design columns, such as the dummies of ``C(g)``.

patsy chooses the contrasts. Only their matrices are kept, as its objects do not pickle.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from patsy import EvalEnvironment, PatsyError, Term, design_matrix_builders
from patsy.builtins import C

from robustmiss import limits
from robustmiss.core.linalg.basis import FACTORISATION
from robustmiss.core.linalg.row_blocks import blocks
from robustmiss.core.sample import Array
from robustmiss.data.formula.factor import Factor
from robustmiss.exceptions import FormulaError, SpecificationWarning, warn
from robustmiss.wording import shorten

_MANY_LEVELS = 1000
_SLOW = 1e11  # rows times levels squared; several seconds for a fit and its errors


class _StandIn:
    """A stand-in that shows patsy a factor's shape, but none of its rows."""

    origin = None

    def __init__(self, factor: Factor, contrast: Any) -> None:
        self.code = factor.code
        self.value = np.zeros((1, factor.width))
        if factor.levels is not None:
            self.value = C(factor.levels[:1], contrast, factor.levels)

    def name(self) -> str:
        return self.code

    def memorize_passes_needed(self, state: Any, eval_env: Any) -> int:
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        return self.value


@dataclass(frozen=True)
class FactorPart:
    """One factor's part in the name of a design column, such as ``C(g)[T.b]``.

    Attributes
    ----------
    code, suffix : str
        The factor, and what patsy appends to it: "C(g)" and "[T.b]".
    levels : int
        The factor's number of levels; 0 if it is numeric.
    variable : str
        What has the levels: "g", or the code if they are computed.
    level : str
        The level, "b". Other contrasts than dummies keep their mark, as in "S.b".
    """

    code: str
    suffix: str = ""
    levels: int = 0
    variable: str = ""
    level: str = ""

    @property
    def name(self) -> str:
        """The code with its suffix."""
        return self.code + self.suffix


@dataclass(frozen=True)
class ColumnOrigin:
    """A design column, and the factors that it is a product of."""

    name: str
    parts: tuple[FactorPart, ...] = ()

    @property
    def term(self) -> str:
        """The column's term, such as "x1:C(g)"; without factors, its own name."""
        return ":".join(part.code for part in self.parts) or self.name


def _factor_part(factor: Factor, contrast: Array | None, suffix: str) -> FactorPart:
    if contrast is None:
        return FactorPart(factor.code, suffix)
    levels, width = contrast.shape
    level = suffix[1:-1] if suffix.startswith("[") else suffix.removeprefix(".")
    if width < levels:  # only then is "T." patsy's mark, and not the level's own text
        level = level.removeprefix("T.")
    variable = factor.program.bare_column or factor.code
    return FactorPart(factor.code, suffix, levels, variable, level)


@dataclass(frozen=True, eq=False)
class Coding:
    """The design columns of one side of a formula: y, x or z.

    Attributes
    ----------
    names : list of str
    products : list of dict
        One for each block of adjacent columns, such as those of ``C(g):x``. It maps
        each factor's code to its contrast matrix, or to None if numeric. The block has
        all products of the factors' columns, with the first factor's varying fastest.
    """

    names: list[str]
    products: list[dict[str, Array | None]]

    @classmethod
    def from_terms(
        cls,
        terms: list[Term],
        factors: Mapping[str, Factor],
        contrasts: Mapping[str, Any],
        drop_intercept: bool,
    ) -> "Coding":
        """Let patsy choose the columns of some terms.

        With ``drop_intercept``, as for z, k levels give k - 1 dummies but no intercept.
        """
        codes = {f.code for term in terms for f in term.factors}
        stand_ins = {code: _StandIn(factors[code], contrasts[code]) for code in codes}
        shown = [Term([])] if drop_intercept else []
        shown += [
            Term([stand_ins[f.code] for f in term.factors])
            for term in terms
            if term.factors or not drop_intercept
        ]
        try:
            (info,) = design_matrix_builders(
                [shown], lambda: iter([{}]), EvalEnvironment([])
            )
        except (PatsyError, ValueError, TypeError, AttributeError) as error:
            raise FormulaError(
                f"Cannot code {shorten(' + '.join(t.name() for t in terms))}: {error}. "
                "Check the contrasts and reference levels against the rows in use."
            ) from None
        products = [
            {
                f.code: getattr(subterm.contrast_matrices.get(f), "matrix", None)
                for f in subterm.factors
            }
            for subterms in info.term_codings.values()
            for subterm in subterms
        ]
        first = 1 if drop_intercept else 0
        return cls(info.column_names[first:], products[first:])

    @property
    def codes(self) -> list[str]:
        """The code of each factor in use."""
        return list(
            dict.fromkeys(code for product in self.products for code in product)
        )

    def widths(self, factors: Mapping[str, Factor]) -> list[int]:
        """Count the columns of each of the ``products``."""
        return [
            math.prod(
                factors[code].width if contrast is None else contrast.shape[1]
                for code, contrast in product.items()
            )
            for product in self.products
        ]

    def origins(self, factors: Mapping[str, Factor]) -> list[ColumnOrigin]:
        """Split each column's name into the parts of its factors."""
        origins: list[ColumnOrigin] = []
        for product, width in zip(self.products, self.widths(factors), strict=True):
            # patsy joins the factors' codes by colons, each followed by its suffix.
            pattern = ":".join(rf"{re.escape(code)}(\[.*\]|.*?)" for code in product)
            for name in self.names[len(origins) : len(origins) + width]:
                match = re.fullmatch(pattern, name, re.DOTALL)
                suffixes = match.groups() if match else ()  # the intercept has none
                parts = tuple(
                    _factor_part(factors[code], product[code], suffix)
                    for code, suffix in zip(product, suffixes, strict=False)
                )
                origins.append(ColumnOrigin(name, parts))
        return origins

    def build(self, values: Mapping[str, Array], n: int) -> Array:
        """Return the (n, len(names)) design from the factors' values."""
        _require_design(n, len(self.names))
        out = np.empty((len(self.names), n))
        start = 0
        for product in self.products:
            # A few rows at a time, so that many dummies are never in memory twice.
            width = len(_products(product, values, slice(0, 1)))
            for rows in blocks(n, width):
                out[start : start + width, rows] = _products(product, values, rows)
            start += width
        return out.T


def _products(
    product: Mapping[str, Array | None], values: Mapping[str, Array], rows: slice
) -> Array:
    parts = [
        values[code][rows].T if contrast is None else contrast[values[code][rows]].T
        for code, contrast in product.items()
    ]
    block = parts[0] if parts else np.ones((1, 1))
    for part in parts[1:]:
        block = (part[:, None] * block).reshape(-1, part.shape[1])
    return block


def _require_design(n: int, width: int, beside: float = 0) -> None:
    limits.require_memory(
        n * width + beside,
        f"A design of {n:,} rows and {width:,} columns",
        f"Use fewer levels or interactions. {limits.ABSORB}",
    )


def warn_if_slow(
    terms: list[Term], factors: Mapping[str, Factor], n: int, can_absorb: bool
) -> None:
    """Warn of a factor in x whose many dummies will make the work slow."""
    used = {f.code: factors[f.code] for term in terms for f in term.factors}
    code = max(used, key=lambda code: len(used[code].levels or ()), default="")
    levels = len(used[code].levels or ()) if used else 0
    if levels < _MANY_LEVELS and n * levels**2 < _SLOW:
        return
    column = used[code].program.bare_column
    uses = [len(t.factors) for t in terms if code in (f.code for f in t.factors)]
    cure = "Merge some levels, or try the analysis on a sample of them first."
    if can_absorb and uses == [1] and column is not None:
        cure = (
            f"Leave it out, and pass absorb={column!r}: that gives the same slopes and "
            "predictions, in a time that grows only with the rows."
        )
    warn(
        f"{shorten(code)} has {levels:,} levels, each with its own column, so the fit "
        f"will be slow, and folds and bootstraps much slower. {cure}",
        SpecificationWarning,
    )


def refuse_oversized(
    terms: Mapping[str, list[Term]],
    factors: Mapping[str, Factor],
    contrasts: Mapping[str, Any],
    n: int,
) -> None:
    """Refuse, before patsy lists its columns, a design that is too large to fit."""

    def least_columns(code: str) -> int:
        levels = factors[code].levels
        given = getattr(contrasts[code], "matrix", contrasts[code])
        if levels is None:
            return factors[code].width
        # The user's own contrast matrix may have far fewer columns than levels.
        return 2 if isinstance(given, np.ndarray | list) else max(len(levels), 2)

    sizes = {code: least_columns(code) for code in factors}
    total = 0
    widest = 0
    for term in (term for side in terms.values() for term in side):
        codes = [factor.code for factor in term.factors]
        cells = math.prod(sizes[code] for code in codes)
        total += math.prod(max(sizes[code] - 1, 1) for code in codes)
        widest = max(widest, cells)
        if max(total, cells) > limits.MOST_TERMS:
            raise FormulaError(
                f"With the term {shorten(term.name())} the design has over "
                f"{limits.MOST_TERMS:,} columns, which is the limit. Use fewer levels "
                "or interactions."
            )
    width = max(total, widest)
    _require_design(n, width, beside=FACTORISATION * width * min(n, width))
