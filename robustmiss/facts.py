"""What the training rows say about a model before any fit, and what follows from it."""

from dataclasses import dataclass

import numpy as np

from robustmiss.core.basis import Basis, varying
from robustmiss.core.rows import Array
from robustmiss.data.arrays import ArrayDesign
from robustmiss.data.dataset import Dataset
from robustmiss.data.formula import FormulaDesign
from robustmiss.exceptions import (
    DataError,
    RankWarning,
    RobustMissWarning,
    SpecificationWarning,
)
from robustmiss.options import listing

Design = ArrayDesign | FormulaDesign
Concern = tuple[str, type[RobustMissWarning]]


@dataclass(frozen=True)
class Facts:
    """Sizes and diagnostics. Saved files hold these names.

    Attributes
    ----------
    d, q : int
        The ranks of x, less its constant, and of z.
    weakest, strongest : float
        The extreme squared canonical correlations of x and z.
    collinear : list of str
        The columns that take part in a collinearity.
    off_centre : list of str
        Columns of z that are not centred, and whose mean is far from zero.
    """

    nobs: int
    n_dropped: int
    d: int
    q: int
    centred: bool
    weakest: float
    strongest: float
    collinear: list[str]
    off_centre: list[str]

    @classmethod
    def of(cls, design: Design, dataset: Dataset, basis: Basis) -> "Facts":
        """Examine the training rows, and refuse those that the method cannot fit."""
        n, d, q = len(dataset.sample), basis.x.rank, basis.z.rank
        x_names, z_names = np.array(design.names("x")), np.array(design.names("z"))
        z = dataset.sample.z
        mean = z.mean(axis=0)
        deviations = np.array([[column.std() for column in z.T]])
        _refuse_constant(design, (np.ptp(z, axis=0) > 0) & varying(deviations, mean), z)
        if d < q:
            raise DataError(
                f"x has d = {d} independent columns, not counting a constant, and z "
                f"has q = {q}. The method needs d >= q, and d > q to be of use. Add "
                "features to x, or remove some from z."
            )
        collinear = z_names[basis.z.dependent].tolist()
        if d + basis.centred < len(x_names):
            dependent = basis.x.dependent
            if np.count_nonzero(basis.constant) == 1:
                dependent &= basis.constant == 0
            collinear = x_names[dependent].tolist() + collinear
        far = np.abs(mean) > deviations[0] * max(0.5, 4 / np.sqrt(n))
        squares = np.minimum(np.linalg.svd(basis.first_stage, compute_uv=False), 1) ** 2
        return cls(
            n,
            dataset.n_dropped,
            d,
            q,
            basis.centred,
            float(squares.min()),
            float(squares.max()),
            collinear,
            [] if basis.centred else z_names[far].tolist(),
        )

    @property
    def df_resid(self) -> int:
        """The number of rows less the rank of x."""
        return self.nobs - self.d - self.centred

    @property
    def z_in_x(self) -> bool:
        """Whether some direction of z is an exact linear function of x."""
        return self.strongest > 1 - 1e-10

    @property
    def first_stage_f(self) -> float:
        """The F statistic of the direction of z that x predicts worst."""
        odds = self.weakest / max(1 - self.weakest, 1e-300)
        return odds * self.df_resid / (self.d - self.q + 1)

    def concerns(self, penalised: bool = False) -> list[Concern]:
        """List what is worth both a warning and a note in the summary."""
        found: list[Concern] = []
        if self.df_resid <= 0 and not penalised:
            text = (
                f"x has as many independent columns as there are rows ({self.nobs}), "
                "so its rank is cut short and the pseudoinverse fits every row "
                "exactly. There are no standard errors. Use fit_regularized()."
            )
            found.append((text, RankWarning))
        elif self.collinear and not penalised:
            text = (
                f"Collinear columns: {listing(self.collinear)}. The pseudoinverse of "
                "the standardised columns is used, so predictions are sound but these "
                "coefficients are not identified. Drop a column to identify them."
            )
            found.append((text, RankWarning))
        if self.d == self.q:
            text = (
                f"d = q = {self.q}: the constraint alone fixes w_c, and leaves it no "
                "freedom to fit. Add features to x."
            )
            found.append((text, RankWarning))
        if self.z_in_x and self.df_resid > 0:
            text = (
                "Some or all of z is an exact linear function of x, so that much of it "
                "is not missing at prediction. Remove it from z, or its copy from x."
            )
            found.append((text, SpecificationWarning))
        if self.off_centre:
            text = (
                "x has no intercept, so nothing is centred, and the mean of "
                f"{listing(self.off_centre)} is far from zero: the tail region is not "
                "around the mean. Add a constant to x, or centre the data."
            )
            found.append((text, SpecificationWarning))
        return found


def _refuse_constant(design: Design, varies: Array, z: Array) -> None:
    start = 0
    for width in design.z_runs():
        if not varies[start : start + width].any():
            raise DataError(
                f"The z column {design.names('z')[start]!r} is constant "
                f"({z[0, start]:g}), so it has no tail. Remove it: z takes features "
                "that vary, and never an intercept."
            )
        start += width
