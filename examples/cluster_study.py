"""The tuned predictor on new clusters, with and without being told of the clusters."""

from functools import partial

import numpy as np
import pandas as pd
import tables
from common import monte_carlo, pair, parser, show

import robustmiss as rm

# Those of ``tables.UNSEEN`` that observe a unit several times, and that unit's column.
# hfi is left out: a split of its countries can lose a level of its factor.
CLUSTERS = {
    "polls_us_election_2016": "pollster",
    "LaborSupply": "id",
    "MunExp": "id",
    "PSID": "intnum",
    "wages": "id",
    "Remifentanil": "ID",
    "EmplUK": "firm",
    "Snmesp": "firm",
    "pwt_sample": "country",
    "Cigarette": "state",
    "pbcseq": "id",
    "elem94_95": "distid",
    "CFT15": "state",
    "Parity": "country",
}


def run(name: str, seed: int) -> pd.DataFrame:
    """Fit to 60% of the clusters; return MSEs on the others, and as the fits claim."""
    data, formula = tables.complete_rows(name), tables.EVERY[name][1]
    codes, clusters = pd.factorize(data[CLUSTERS[name]])
    rank = np.random.default_rng(seed).permutation(len(clusters))[codes]
    train, test = data[rank < 0.6 * len(clusters)], data[rank >= 0.6 * len(clusters)]
    found = {}
    for label, groups in {"clusters ignored": None, "groups=": CLUSTERS[name]}.items():
        model = rm.RobustMiss.from_formula(formula, train, groups=groups)
        tuned = model.fit_tuned(0.1, rng=seed)
        # A split may leave the test rows without a tail, whose MSE is then NaN.
        mse = tuned.mse_decomposition(test)[["mse_inlier", "mse_tail"]].fillna(0)
        claim = tuned.summary_frame().loc["tuned", ["change_inlier", "change_tail"]]
        found["optimistic"] = base = mse.loc["optimistic"]
        found[label] = mse.loc["tuned"]
        found[f"{label}, estimate"] = base * (1 + claim.to_numpy(float))
    return pd.DataFrame(found).T


def main() -> None:
    """Run the study."""
    args = parser(__doc__, figures=False).parse_args()
    names, splits = (["Cigarette"], 1) if args.quick else (list(CLUSTERS), 8)
    found = {}
    for name in names:
        mse = sum(monte_carlo(partial(run, name), range(splits), args.n_jobs, name))
        found[name] = 100 * (mse / mse.loc["optimistic"] - 1).drop("optimistic")
    together = pd.concat(found.values()).groupby(level=0, sort=False)
    found |= {"mean": together.mean(), "median": together.median()}
    lines = [
        {"data": name, **{label: pair(row) for label, row in percent.iterrows()}}
        for name, percent in found.items()
    ]
    show("New clusters, budget 10%: percent change in MSE, inlier / tail", lines)


if __name__ == "__main__":
    main()
