import numpy as np

LENGTH, WIDTH = 3000.0, 40.0


def model(root, end, modulus, point, spread, elements):
    """The tip's deflection and the largest stress, from elements of constant depth."""
    count = int(np.max(elements))
    root, end, modulus, point, spread = (
        np.asarray(v)[..., None] for v in (root, end, modulus, point, spread)
    )
    arm = (np.arange(count) + 0.5) / count * LENGTH
    depth = end + (root - end) * arm / LENGTH
    moment = point * arm + spread * arm**2 / 2
    tip = np.sum(12 * moment * arm / (modulus * WIDTH * depth**3), axis=-1) * LENGTH / count
    return {"tip": tip, "stress": np.max(6 * moment / (WIDTH * depth**2), axis=-1)}
