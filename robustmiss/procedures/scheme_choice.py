"""From the user's options and the stated design to a bootstrap's schemes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from robustmiss import diagnostics, limits, options
from robustmiss.core.resampling.block_length import block_length
from robustmiss.core.resampling.schemes import BLOCK_SCHEMES, Scheme
from robustmiss.core.row_structure import RowStructure, n_codes
from robustmiss.core.sample import Array
from robustmiss.data.dataset import Dataset
from robustmiss.data.stated_design import OPTIONS, with_structure
from robustmiss.data.tables import time_order
from robustmiss.exceptions import ArgumentError
from robustmiss.options import SchemeName, Seed
from robustmiss.problem import Problem
from robustmiss.procedures.fold_plan import expand_counts
from robustmiss.procedures.new_rows import read_scored
from robustmiss.procedures.parallel import Workers
from robustmiss.procedures.solution import Solution
from robustmiss.wording import listing

# Chooses a block length: for stationary blocks or not, and for any periods of a panel.
AutomaticLength = Callable[[bool, Array | None], float]


@dataclass(frozen=True)
class BootstrapOptions:
    """The user's arguments, as ``RobustMissResults.bootstrap`` describes them."""

    reps: int
    scheme: SchemeName | None
    rng: Seed
    workers: Workers
    groups: Any
    block_length: float | None
    data: Any
    data_groups: Any = None
    exog: Any = None


def _scheme_name(problem: Problem, given: BootstrapOptions) -> SchemeName:
    """Return the scheme that the user named, or else the one that the design needs."""
    if given.scheme is not None:
        return options.choice("scheme", given.scheme, SchemeName)
    stated = problem.settings.sources if given.groups is None else ["groups"]
    name = RowStructure.outline(stated).default_scheme
    if name is None:
        raise ArgumentError(
            "Replicate weights do not show which rows were sampled together, so no "
            "bootstrap can follow this design. The fit's own errors and intervals come "
            "from those weights. If you know the units, state strata= and groups= too. "
            "To take the rows as independent, pass scheme='pairs'."
        )
    return name


def training_scheme(solution: Solution, given: BootstrapOptions) -> Scheme:
    """Check the user's options, and return the scheme for the training rows."""
    problem = solution.problem

    def automatic(stationary: bool, periods: Array | None) -> float:
        copies = expand_counts(problem, "A block bootstrap")[0]
        return block_length(
            solution.predictor, copies.sample, copies.own_z_weights, stationary, periods
        )

    name = _scheme_name(problem, given)
    return _scheme(name, problem.training("bootstrap()"), given, automatic)


def read_held_out(problem: Problem, given: BootstrapOptions) -> Dataset:
    """Read the rows in ``given.data``, with the stated design if they have it."""
    held = read_scored(
        problem, given.data, "bootstrap()", also=(given.groups, given.data_groups)
    )
    return with_structure(held, problem.settings.sources)


def held_out_scheme(
    problem: Problem,
    held: Dataset,
    given: BootstrapOptions,
    automatic: AutomaticLength | None = None,
    training: Scheme | None = None,
) -> Scheme:
    """Return the scheme for the held-out rows.

    If the training rows' scheme is given, match its kind and its block length.
    Otherwise ``automatic`` chooses any block length.
    """
    name, structure = _scheme_name(problem, given), held.structure
    option = "groups" if training is None else "data_groups"
    groups = given.groups
    names_a_column = given.data_groups is None and isinstance(groups, str)
    if (
        training is not None and not names_a_column
    ):  # groups= labels the training rows only
        groups = given.data_groups
    if name == "rao-wu" and (structure.strata is None or groups is not None):
        # Held-out rows lose their strata if a stratum is left with a single unit.
        name = "pairs" if groups is None and structure.groups is None else "cluster"

    stated = {k: v for k, v in problem.settings.sources.items() if k in OPTIONS}
    absent = [name for name, source in stated.items() if not held.source.has(source)]
    if absent and groups is None and given.scheme != "pairs":
        needed = {"time"} if name in BLOCK_SCHEMES else {"groups", "strata"}
        if (needed | {"entity"}) & set(absent):
            raise ArgumentError(
                f"The model states {listing(absent)}, and the rows in data= lack that. "
                "Build the model with the name of a column that both tables have, or "
                f"label the held-out clusters with {option}=."
            )
    if training is not None:
        labelled = groups is not None or (
            given.groups is None and structure.groups is not None
        )
        if (name == "cluster" and not labelled) or (
            name != "cluster" and groups is not None
        ):
            raise ArgumentError(
                "With scheme='cluster', held-out data need cluster labels: name a "
                "column of both tables in groups=, or pass data_groups=. Other schemes "
                "take none."
            )
        length = None
        if name in BLOCK_SCHEMES:
            length = min(training.block_length, max(_length_of(held) // 2, 1))
        given = replace(given, block_length=length)
    return _scheme(name, held, replace(given, groups=groups), automatic, option)


def _length_of(dataset: Dataset) -> int:
    """Count the rows of a series, or the periods of a panel."""
    periods = dataset.structure.periods
    return dataset.sample.size if periods is None else n_codes(periods)


def _scheme(
    name: SchemeName,
    dataset: Dataset,
    given: BootstrapOptions,
    automatic: AutomaticLength | None,
    option: str = "groups",
) -> Scheme:
    """Build the named scheme for a dataset, and refuse options that it does not take.

    ``option`` is the name of the argument that ``given.groups`` came from, for
    messages.
    """
    n, counts = len(dataset.sample), dataset.sample.counts
    structure = dataset.structure
    if given.groups is not None:
        structure = RowStructure(dataset.group_codes(given.groups, option))
    if structure.groups is None if name == "cluster" else given.groups is not None:
        raise ArgumentError(
            "scheme='cluster' and groups= (a column's name, or a label per row) go "
            "together. Pass both or neither."
        )
    if name in BLOCK_SCHEMES:
        return _block_scheme(name, dataset, given.block_length, automatic)
    if given.block_length is not None:
        raise ArgumentError(
            f"block_length needs a block scheme: {listing(BLOCK_SCHEMES)}."
        )
    if name != "rao-wu":
        return Scheme(name, n, None if name == "pairs" else structure.groups, 1, counts)
    sizes = structure.stratum_sizes
    if structure.strata is None or sizes is None:
        raise ArgumentError(
            "scheme='rao-wu' needs strata. State strata= with the model."
        )
    job = f"A bootstrap of {sizes.sum():,} sampling units"
    limits.require_memory(4 * sizes.sum(), job, "Pass the counts as weights=.")
    shares = structure.stratum_shares(len(sizes))
    if shares.max() > 1:
        raise ArgumentError(
            "lonely_psu='average' enlarges the other strata's variance, which a "
            "bootstrap could do only with negative weights. Use lonely_psu='adjust', "
            "or cov_type='jackknife'."
        )
    return Scheme(name, n, structure.groups, 1, counts, structure.strata, sizes, shares)


def _block_scheme(
    name: SchemeName,
    dataset: Dataset,
    length: float | None,
    automatic: AutomaticLength | None,
) -> Scheme:
    """Return a scheme that draws blocks of rows, or of a panel's whole periods."""
    structure, sample = dataset.structure, dataset.sample
    if structure.periods is None:
        remarks = time_order.remarks_on_order(
            dataset.labels, "A block bootstrap", either_way=True
        )
        diagnostics.warn_of(diagnostics.on_input(remarks))
    job = f"A block bootstrap of {sample.size:,} rows"
    limits.require_memory(4 * sample.size, job, "Use scheme='pairs'.")
    periods = None if structure.entities is None else structure.periods
    if length is None:
        assert automatic is not None
        length = automatic(name == "stationary", periods)
    options.number("block_length", length, 1, _length_of(dataset), "[)")
    if name != "stationary":
        options.count("block_length", length, 1)
    return Scheme(name, len(sample), periods, length, sample.counts)
