"""A three-storey shear frame with yielding storeys, shaken by a random ground motion (kN, m, s)."""

import numpy as np
import openseespy.opensees as ops

GRAVITY, HEIGHT, MASS, DAMPING = 9.81, 3.2, 100.0, 0.05
TAPER = (1.0, 0.85, 0.6)  # each storey's stiffness and strength, over those of the first
STEP, STEPS = 0.02, 500


def ground_motion(seed: int) -> np.ndarray:
    """Return accelerations whose peak is 1: noise with Kanai and Tajimi's spectrum, modulated."""
    noise = np.random.default_rng(seed).standard_normal(STEPS)
    ratios = np.fft.rfftfreq(STEPS, STEP) / 2.5  # The soil resonates at 2.5 Hz.
    soil = (1 + 1.2j * ratios) / (1 - ratios**2 + 1.2j * ratios)
    high_pass = ratios**2 / (ratios**2 + 0.01)
    times = STEP * np.arange(STEPS)
    envelope = np.minimum(times / 1.5, 1) ** 2 * np.exp(-0.5 * np.maximum(times - 6, 0))
    motion = envelope * np.fft.irfft(np.fft.rfft(noise) * soil * high_pass, STEPS)
    return motion / np.abs(motion).max()


def model(pga: float, stiffness: float, strength: float, motion: int) -> dict[str, np.ndarray]:
    """Return the largest drift of each storey, as a share of its height."""
    ops.wipe()
    ops.model("basic", "-ndm", 1, "-ndf", 1)
    ops.node(0, 0.0)
    ops.fix(0, 1)
    for floor, taper in enumerate(TAPER, 1):
        ops.node(floor, 0.0, "-mass", MASS)
        ops.uniaxialMaterial("Steel01", floor, taper * strength, taper * stiffness, 0.03)
        ops.element("zeroLength", floor, floor - 1, floor, "-mat", floor, "-dir", 1)
    ops.rayleigh(2 * DAMPING * ops.eigen(1)[0] ** 0.5, 0.0, 0.0, 0.0)

    accelerations = GRAVITY * pga * ground_motion(motion)
    ops.timeSeries("Path", 1, "-dt", STEP, "-values", *accelerations.tolist())
    ops.pattern("UniformExcitation", 1, 1, "-accel", 1)
    ops.wipeAnalysis()
    ops.constraints("Plain")
    ops.numberer("Plain")
    ops.system("FullGeneral")
    ops.test("NormDispIncr", 1e-9, 30)
    ops.algorithm("Newton")
    ops.integrator("Newmark", 0.5, 0.25)
    ops.analysis("Transient")

    sways = np.zeros((STEPS, 1 + len(TAPER)))
    for step in range(STEPS):
        if ops.analyze(1, STEP) != 0:
            raise RuntimeError(f"the analysis did not converge at {step * STEP:.2f} s")
        sways[step, 1:] = [ops.nodeDisp(floor, 1) for floor in range(1, 1 + len(TAPER))]
    return {"drift": np.abs(np.diff(sways, axis=1)).max(axis=0) / HEIGHT}
