"""The plot of the surrogate's cross-validation."""

import numpy as np

from bss_hpc.gp.posterior import Z95, Posterior
from bss_hpc.report.charts import BLUE, GREY, INK, ORANGE, Chart, chart, new_axes, scale


def predicted_well(posterior: Posterior) -> tuple[int, int]:
    """The calls that lie within the 95% bounds predicted from the others, and all the calls."""
    scores = posterior.left_out_scores
    return int(np.sum(np.abs(scores) <= Z95)), len(scores)


def validation(posterior: Posterior, sign: float, threshold: float | None) -> Chart:
    outputs = sign * posterior.spec.outputs
    predicted, scores = sign * posterior.validate_outputs()[0], sign * posterior.left_out_scores
    missed, size = np.abs(scores) > Z95, 4.5 if len(outputs) < 150 else 3
    axes, right = new_axes(height=3.1, columns=2)
    for rows, marker, colour, label in (
        (~missed, "o", BLUE, "within its 95% bounds"),
        (missed, "s", ORANGE, "outside them"),
    ):
        if rows.any():
            axes.plot(outputs[rows], predicted[rows], marker, c=colour, ms=size, mew=0, label=label)
            right.plot(outputs[rows], scores[rows], marker, c=colour, ms=size, mew=0)
    ends = [outputs.min(), outputs.max()]
    axes.plot(ends, ends, color=GREY, linewidth=0.8, zorder=1.5)
    right.axhspan(-Z95, Z95, color=BLUE, alpha=0.08, linewidth=0)
    reach = 1.1 * max(np.abs(scores).max(), 3)
    for each in axes, right:
        if threshold is not None and ends[0] <= threshold <= ends[1]:
            each.axvline(threshold, color=INK, linestyle="--", linewidth=0.8, label="threshold")
        scale(each, "x", outputs)
    scale(axes, "y", outputs)
    axes.set(xlabel="simulator's output", ylabel="predicted from the other calls")
    right.set(xlabel="simulator's output", ylabel="error, in predicted deviations")
    right.set_ylim(-reach, reach)
    return chart(
        axes,
        "Each call is predicted by a surrogate that has not seen it. Left: a good one keeps to the "
        "diagonal. Right: an honest one keeps about 19 in 20 within the band. The calls near the "
        "threshold matter most.",
    )
