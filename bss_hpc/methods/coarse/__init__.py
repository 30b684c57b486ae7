"""A surrogate method with a coarse model, whose calls stand in for fine ones where they can."""
