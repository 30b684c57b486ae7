"""From the coordinates of standard normal space to a result's rows, where a list is one input."""

from typing import Any

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.inputs import InputSpace
from bss_hpc.inputs.field import Field

MOST_POINTS = 1000  # of a field, beneath its row of importance
ONE_WAY = 0.8  # of a list's share, whose elements must agree for the list to have their direction


def point_rows(space: InputSpace, point: Array) -> dict[str, Any]:
    """A failure mode's `point` and `sigmas`, and `terms` if there is a field."""
    layout, values = space.layout, space.to_physical(point[None])
    scores = {name: space.scores(point[None], name)[0] for name in space.coordinates}
    rows: dict[str, Any] = {
        "point": {name: layout.read(values, name)[0].tolist() for name in layout.inputs},
        "sigmas": {
            name: own.round(4).tolist() if name in layout.lengths else own.item()
            for name, own in scores.items()
        },
    }
    if space.fields:
        rows["terms"] = {name: point[space.coordinates[name]].tolist() for name in space.fields}
    return rows


def importance_rows(space: InputSpace, shares: Array, directions: Array) -> list[dict[str, Any]]:
    """From those (d,) of the coordinates; the largest share first."""
    rows = []
    for name, own in space.coordinates.items():
        row = {"input": name, "share": min(float(shares[own].sum()), 1.0)}
        if name not in space.layout.lengths:
            rows.append(row | {"direction": str(directions[own][0])})
        elif name in space.fields:
            points = _of_points(space.fields[name], shares[own], directions[own])
            rows.append(row | _of_list(*points, MOST_POINTS) | {"terms": shares[own].tolist()})
        else:
            rows.append(row | _of_list(shares[own], directions[own], None))
    return sorted(rows, key=lambda row: -row["share"])


def _of_list(shares: Array, directions: Array, most: int | None) -> dict[str, Any]:
    ways = {str(way): shares[directions == way].sum() for way in np.unique(directions)}
    leading = max(ways, key=ways.__getitem__)
    return {
        "direction": leading if ways[leading] >= ONE_WAY * shares.sum() else "either",
        "elements": [
            {"element": int(k) + 1, "share": float(shares[k]), "direction": str(directions[k])}
            for k in np.argsort(-shares, kind="stable")[:most]
        ],
    }


def _of_points(field: Field, shares: Array, directions: Array) -> tuple[Array, Array]:
    """The terms' shares, dealt out to the points by how far failure moves or widens each."""
    signs, shapes = 1.0 * (directions == "high") - (directions == "low"), field.terms.shapes
    shift = (signs * np.sqrt(shares)) @ shapes
    spread = np.einsum("k,ki,ki->i", shares * (signs == 0), shapes, shapes)
    parts = shift**2 + spread
    ways = np.where(spread > shift**2, "either", np.where(shift > 0, "high", "low"))
    return shares.sum() * parts / max(parts.sum(), 1e-300), ways
