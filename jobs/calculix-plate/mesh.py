"""Prints the CalculiX mesh of a quarter of a plate with a central hole.

The arguments are the plate's width, the hole's diameter, and the number of elements from the hole
to the edge. The plate is pulled along y, and is three times as long as it is wide.
"""

import math
import sys

GRADING = 2.0  # The elements grow with their distance from the hole, by this power.

width, diameter, count = float(sys.argv[1]), float(sys.argv[2]), int(sys.argv[3])
steps = 2 * count  # Quadratic elements have a node in the middle of each side.


def node(ray: int, ring: int) -> int:
    """Return the number of a node. Half of the rays end on the side, and half on the top."""
    return 1 + ray * (steps + 1) + ring


def position(ray: int, ring: int) -> tuple[float, float]:
    """Return the x and y of a node."""
    along, angle = ray / steps, math.pi / 4 * ray / steps
    end = (1.0, 3 * along**GRADING) if along <= 1 else (2 - along, 3.0)
    corners = (ring // 2, (ring + 1) // 2)  # A middle node lies halfway between two corners.
    share = sum((corner / count) ** GRADING for corner in corners) / 2
    return (
        ((1 - share) * diameter * math.cos(angle) + share * width * end[0]) / 2,
        ((1 - share) * diameter * math.sin(angle) + share * width * end[1]) / 2,
    )


print("*NODE")
for ray in range(2 * steps + 1):
    for ring in range(0, steps + 1, 1 + ray % 2):
        print("{}, {:.9f}, {:.9f}".format(node(ray, ring), *position(ray, ring)))
print("*ELEMENT, TYPE=CPE8, ELSET=PLATE")
OFFSETS = (0, 0), (0, 2), (2, 2), (2, 0), (0, 1), (1, 2), (2, 1), (1, 0)
for ray in range(0, 2 * steps, 2):
    for ring in range(0, steps, 2):  # An element has the number of its first node.
        print(node(ray, ring), *(node(ray + i, ring + j) for i, j in OFFSETS), sep=", ")
print("*ELSET, ELSET=TOP", *(node(ray, steps - 2) for ray in range(steps, 2 * steps, 2)), sep="\n")
print("*NSET, NSET=XAXIS", *(node(0, ring) for ring in range(steps + 1)), sep="\n")
print("*NSET, NSET=YAXIS", *(node(2 * steps, ring) for ring in range(steps + 1)), sep="\n")
