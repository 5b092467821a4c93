"""Reading ``subset=``, which is a mask over the rows or some of their labels."""

from typing import Any

import numpy as np
import pandas as pd

from robustmiss.core.sample import Array
from robustmiss.data.tables.libraries import as_column, common_index, common_length
from robustmiss.exceptions import DataError
from robustmiss.wording import listing


def subset_rows(index: pd.Index, subset: Any) -> Array:
    """Return the positions that a mask, index labels or a slice select.

    A mask holds booleans, or 0 and 1. A row whose flag is missing is not selected.
    """
    positions = pd.Series(np.arange(len(index)), index)
    if not isinstance(subset, slice):
        if not pd.api.types.is_list_like(subset) or getattr(subset, "ndim", 1) != 1:
            raise DataError(
                "subset must be a boolean mask, such as data['x'] > 0, or index "
                f"labels, not {subset!r:.200}."
            )
        values = as_column(subset)
        if _is_mask(index, values, isinstance(subset, pd.Index)):
            common_index({"data": positions, "subset": subset})
            common_length({"data": len(index), "subset": len(values)})
            return np.flatnonzero(values.astype(object).mask(values.isna(), 0) == 1)
        _refuse_categories(index, values)
        subset = list(values.drop_duplicates() if index.has_duplicates else values)
    try:
        return positions.loc[subset].to_numpy()
    except (KeyError, TypeError) as error:
        raise DataError(
            f"subset has labels that are not in the data's index: {error}. Pass "
            "labels from data.index, or a boolean mask."
        ) from None


def _is_mask(index: pd.Index, values: pd.Series, from_index: bool) -> bool:
    """Tell flags from labels; ``from_index`` says that they came as a pandas Index."""
    if pd.api.types.infer_dtype(values, skipna=True) == "boolean":
        return True
    if not set(values.dropna().unique()) <= {0, 1}:
        return False
    # As labels, 0 and 1 can be listed only as often as rows have those labels.
    labelled = index.get_level_values(0).astype(object).isin([0, 1]).sum()
    if len(values) == labelled == len(index) and not from_index:
        raise DataError(
            "subset holds 0 and 1, which could be flags or the labels of the data's "
            "index. For flags pass booleans, as in subset == 1. For labels pass "
            "data.index.isin(labels)."
        )
    return bool(len(values) > labelled)


def _refuse_categories(index: pd.Index, values: pd.Series) -> None:
    """Refuse a column such as sex coded 1 and 2, which would repeat a few rows."""
    # Labels drawn with replacement, as in a bootstrap, are about 63% distinct.
    if len(values) == len(index) and 4 * values.nunique() < index.nunique():
        raise DataError(
            f"subset has a value for each row, but only {listing(values.unique(), 4)}, "
            "so it is neither a mask nor a list of rows. Compare it with the value "
            f"that you want, as in subset == {listing(values.dropna()[:1])}."
        )
