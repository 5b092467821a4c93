"""How factors become design columns: patsy decides, and plain arrays record it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from patsy import EvalEnvironment, PatsyError, Term, design_matrix_builders
from patsy.builtins import C

from robustmiss.core.rows import Array
from robustmiss.data.factors import Factor
from robustmiss.exceptions import FormulaError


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


@dataclass(frozen=True, eq=False)
class Coding:
    """The columns of one part of a formula.

    Attributes
    ----------
    names : list of str
    products : list of dict
        Each gives a run of columns: all products of its factors, the first varying
        fastest. It maps a factor's code to its contrast matrix, or to None.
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
        """Code terms, optionally as if beside an intercept that is then left out."""
        codes = {f.code for term in terms for f in term.factors}
        stands = {code: _StandIn(factors[code], contrasts[code]) for code in codes}
        shown = [Term([])] if drop_intercept else []
        shown += [Term([stands[f.code] for f in term.factors]) for term in terms]
        try:
            (info,) = design_matrix_builders(
                [shown], lambda: iter([{}]), EvalEnvironment([])
            )
        except (PatsyError, ValueError, TypeError, AttributeError) as error:
            raise FormulaError(
                f"Cannot code {' + '.join(term.name() for term in terms)}: {error}. "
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
        """The factors in use."""
        return list(dict.fromkeys(code for run in self.products for code in run))

    def build(self, values: Mapping[str, Array], n: int) -> Array:
        """Return the (n, len(names)) design from the factors' values."""
        out = np.empty((len(self.names), n))
        start = 0
        for product in self.products:
            parts = [
                values[code].T if contrast is None else contrast.T[:, values[code]]
                for code, contrast in product.items()
            ]
            run = parts[0] if parts else np.ones((1, n))
            for part in parts[1:]:
                run = (part[:, None] * run).reshape(-1, n)
            out[start : start + len(run)] = run
            start += len(run)
        return out.T
