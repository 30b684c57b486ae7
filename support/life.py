"""The problems with [time] or [given], and their exact answers by SciPy alone.

An answer is the cumulative probability (T,) at each time, given the evidence. The six problems in
`problems/life/` also have stated figures in `references.csv`, which a test compares with these.
"""

from functools import cache

import numpy as np
from scipy import special, stats

from bss_hpc.job import load_job
from support.problems import FOLDER


def path(name):
    return FOLDER / "life" / ("" if name in MAIN else "further") / f"{name}.toml"


def load(name):
    return load_job(path(name))


def grid(*counts, reach=7.5):
    """Return the masses (n,) of a grid of standard normal scores, and then each score (n, 1)."""
    axes = [np.linspace(-reach, reach, count) for count in counts]
    scores = [each.reshape(-1, 1) for each in np.meshgrid(*axes)]
    masses = np.exp(-sum(each[:, 0] ** 2 for each in scores) / 2)
    return masses / masses.sum(), *scores


def lognormal(mean, cov, scores):
    sigma = np.sqrt(np.log1p(cov**2))
    return mean * np.exp(sigma * scores - sigma**2 / 2)


def gumbel_log_cdf(values, mean, std):
    return -np.exp(np.minimum(-(values - mean) * np.pi / (std * np.sqrt(6)) - np.euler_gamma, 50))


def cumulative(weights, log_safe, survived=0):
    """Return the answer from each node's weight (n,) and its log chance (n, T) to pass a time."""
    weights = weights * np.exp(log_safe[:, :survived].sum(axis=1))
    later = weights @ -np.expm1(np.cumsum(log_safe[:, survived:], axis=1)) / weights.sum()
    return np.concatenate([np.zeros(survived), later])


def hazards(answer):
    """Return the probability of failure in each step, given survival before it."""
    before = np.concatenate([[0], answer[:-1]])
    return (answer - before) / (1 - before)


def years(last):
    return np.arange(1, last + 1)


def plate(gauge=None, last=50):
    masses, start, rate, power, fy = grid(25, 75, 15, 19, reach=6.5)
    thickness = 20 + 0.5 * start - lognormal(0.15, 0.4, rate) * years(last) ** (0.8 + 0.04 * power)
    resistance = 0.11 * lognormal(355, 0.07, fy) * thickness * (1 - 0.5 / np.maximum(thickness, 2))
    if gauge:
        masses = masses * stats.norm.pdf(thickness[:, 19], gauge, 0.2)
    return cumulative(masses, gumbel_log_cdf(resistance, 250, 37.5), 20 if gauge else 0)


def corroded_beam():
    masses, *scores = grid(31, 31, 31)
    width, depth, fy = map(lognormal, (0.2, 0.05, 240), (0.03, 0.04, 0.08), scores)
    loss = 1e-4 * years(30)
    moment = fy * (width - loss) * (depth - loss) ** 2 / 4e-6 - 78.5e3 * width * depth * 25 / 8
    return cumulative(masses, gumbel_log_cdf(moment * 4 / 5, 6000, 720))


def fatigue_inspection():
    # In each year, the crack passes 20 mm if the flaw is above a size that has a closed form.
    masses, stress, log_c = grid(141, 141, reach=7)
    growth = 0.75e6 * np.exp(-35.2 + 0.5 * log_c) * ((70 + 10 * stress) * np.sqrt(np.pi)) ** 3.5
    critical = (20**-0.75 + years(20)[9:] * growth) ** (-4 / 3)
    nodes, weights = np.polynomial.legendre.leggauss(60)
    lasting = []
    for most in critical.T:
        flaw = most[:, None] * (nodes + 1) / 2
        crack = (flaw**-0.75 - 10 * growth) ** (-4 / 3)
        lasting.append(masses @ (most * (np.exp(-flaw - crack / 8) @ weights)))
    return np.concatenate([np.zeros(9), 1 - np.array(lasting) / lasting[0]])


def measured_strength():
    strength = (np.arange(30_000) + 0.5) / 1000
    weights = stats.weibull_min.pdf(strength, 3, scale=10) * stats.norm.pdf(strength, 6)
    return np.array([weights[strength < 2].sum() / weights.sum()])


def proof_load():
    squares = np.log1p(np.array([0.08, 0.03, 0.1]) ** 2)
    law = stats.lognorm(np.sqrt(squares @ [1, 4, 1]), scale=150 * np.exp(-squares @ [0.5, 1, 0.5]))
    capacity = 135 + (np.arange(30_000) + 0.5) / 100
    return cumulative(law.pdf(capacity), gumbel_log_cdf(capacity[:, None], 65, 7))


def wear(gauges=(), last=40):
    # Given the rate, the starting thickness is normal, after the measurements too.
    masses, score = grid(3001, reach=9)
    rate, mean, variance = np.exp(-3.2 + 0.3 * score), 10.0, 0.4**2
    for year, value in gauges:
        misfit, spread = value + rate * year - mean, variance + 0.1**2
        masses = masses * stats.norm.pdf(misfit[:, 0], 0, np.sqrt(spread))
        mean, variance = mean + variance / spread * misfit, variance * 0.1**2 / spread
    return masses @ special.ndtr((6 + rate * years(last) - mean) / np.sqrt(variance)) / masses.sum()


def young_concrete():
    masses, final, pace = grid(101, 101)
    strength = np.exp(3.7 + 0.12 * final) * (1 - 0.7 * np.exp(-years(26) / np.exp(1 + 0.25 * pace)))
    return cumulative(masses, gumbel_log_cdf(strength, 9, 1.2))


def mid_life():
    masses, peak = grid(6001)
    nearest = np.minimum.accumulate(((years(30) - 15 - 2.5 * peak) / 5) ** 2, axis=1)
    return masses @ special.ndtr(-(np.log(2.1) + nearest) / 0.2)


def bathtub():
    early, late = special.ndtr(-4.2), special.ndtr(-2.5 - np.log(30 / years(30)) / 0.15)
    return early + late - early * late


def pipeline():
    masses, rate, strength = grid(6001, 41)
    depth = np.exp(-2.7 + 0.3 * rate) * 2 * years(20)
    capacity = np.exp(3 + 0.07 * strength) * (1 - 0.0035 * depth**2)
    return cumulative(masses, np.where(depth > 7, -np.inf, gumbel_log_cdf(capacity, 10, 0.7)))


def stepped_tie():
    masses, rate, fy = grid(301, 101)
    area = np.exp(-np.exp(-4.8 + 0.4 * rate) * years(25))
    weights = masses * stats.norm.pdf(area[:, 9], 0.9, 0.015)
    return cumulative(weights, gumbel_log_cdf(area * np.exp(5.7 + 0.1 * fy), 150, 15), 10)


def wandering_load():
    # The load is a Markov chain, so its density among the survivors is carried from year to year.
    masses, strength = grid(61)
    step, rho = 0.01, np.exp(-1 / 4)
    loads = np.arange(-7, 9, step)
    moves = step * stats.norm.pdf(loads, rho * loads[:, None], np.sqrt(1 - rho**2))
    alive, first_failures = step * stats.norm.pdf(loads), []
    for year in years(20):
        fails = np.clip((loads - (6 + 0.5 * strength - 0.08 * year)) / step + 0.5, 0, 1)
        first_failures.append(masses @ (alive * fails).sum(axis=1))
        alive = (alive * (1 - fails)) @ moves
    return np.cumsum(first_failures)


def precise_gauge():
    # The error is so small that the reading fixes a for each b.
    b = np.linspace(-9, 9, 180_001)
    a = 1 - 0.5 * b - 0.1 * b**2
    weights = np.exp(-(a**2 + b**2) / 2)
    return np.array([weights[a + 2 * b > 5].sum() / weights.sum()])


def unsigned_tilt():
    masses, score = grid(6001)
    weights = masses * stats.norm.pdf((score[:, 0] - 1) ** 2, 4, 0.3)
    return cumulative(weights, special.log_ndtr(5 - (score - 1)))


def threshold():
    a = 0.5 + (np.arange(1000)[:, None] + 0.5) / 1000
    return cumulative(stats.norm.pdf(a[:, 0]), special.log_ndtr(5 - a))


def weeded_out():
    masses, strength = grid(3001)
    return cumulative(masses, special.log_ndtr((3 * strength + 0.1 * years(20) - 4) / 0.5), 10)


def second_mode():
    # After the measurement, a is normal with the mean -1 / 1.04 and the variance 0.04 / 1.04.
    main, other = special.ndtr([-(2.5 + 1 / 1.04) / np.sqrt(0.25 + 0.04 / 1.04), -4.8])
    return np.array([main + other - main * other])


def repair_year():
    masses, model = grid(301)
    factor = (1 + 0.002 * years(30)) * np.where(years(30) == 17, 1.35, 1) * np.exp(0.08 * model)
    return cumulative(masses, gumbel_log_cdf(230 / factor, 100, 10))


def bar_stress(load, width, thickness):
    """Return the largest stress in the example `corrosion`, by beam theory."""
    return 1.5 * load * 1000 / (width * thickness**2)


def corroding_bar(gauges=((20, 27.6),), survived=20, last=50):
    """Return the answer of the example `corrosion`, given pairs of a year and a thickness."""
    masses, rolled, rate, fy = grid(51, 151, 25, reach=6.5)
    loss = 2 * lognormal(0.04, 0.5, rate) * years(last)
    width, thickness = np.maximum(50 - loss, 30), np.maximum(30 + 0.4 * rolled - loss, 10)
    for year, value in gauges:
        masses = masses * stats.norm.pdf(thickness[:, year - 1], value, 0.2)
    capacity = lognormal(300, 0.07, fy) / bar_stress(1, width, thickness)
    return cumulative(masses, gumbel_log_cdf(capacity, 3400, 340), survived)


def strength_margins(strength):
    return 2 - strength, np.inf, -((strength - 6) ** 2) / 2


def proof_margins(fy, depth, model, load):
    capacity = model * fy * depth**2
    return (load - capacity) / 20, (capacity - 135) / 20, 0.0


def plate_margins(plate, rate, power, fy, load, **_):
    thickness = plate[:, None] - rate[:, None] * years(50) ** power[:, None]
    excess = (load - 0.11 * fy[:, None] * thickness * (1 - 0.5 / np.maximum(thickness, 2))) / 60
    misfit = (thickness[:, 19] - 17) / 0.2
    return excess[:, 20:].max(axis=1), -excess[:, :20].max(axis=1), -(misfit**2) / 2


def fatigue_margins(flaw, stress, log_c, **_):
    growth = 0.75e6 * np.exp(log_c) * (stress * np.sqrt(np.pi)) ** 3.5
    inspected, last = (
        np.maximum(flaw**-0.75 - t * growth, 100**-0.75) ** (-4 / 3) for t in (10, 20)
    )
    return np.log(last / 20), np.log(20 / inspected), -inspected / 8


# For another tool, each function takes the inputs at n points. It returns the margin of failure by
# the last time, the margin of the events that were seen, and the log-likelihood of the rest. The
# margins are above 0 where their event holds, and are scaled to a deviation of about 1.
MARGINS = {
    "measured-strength": strength_margins,
    "proof-load": proof_margins,
    "gauged-plate": plate_margins,
    "fatigue-inspection": fatigue_margins,
}
MAIN = {
    "measured-strength": measured_strength,
    "proof-load": proof_load,
    "corroded-beam": corroded_beam,
    "corroding-plate": plate,
    "gauged-plate": lambda: plate(gauge=17.0),
    "fatigue-inspection": fatigue_inspection,
}
FURTHER = {
    "wear": wear,
    "young-concrete": young_concrete,
    "mid-life": mid_life,
    "bathtub": bathtub,
    "pipeline": pipeline,
    "stepped-tie": stepped_tie,
    "wandering-load": wandering_load,
    "three-gauges": lambda: wear([(5, 9.7), (10, 9.3), (15, 9.1)]),
    "precise-gauge": precise_gauge,
    "unsigned-tilt": unsigned_tilt,
    # The likelihood moves the mean of a to 2.5, and keeps its deviation.
    "large-likelihood": lambda: special.ndtr(np.array([-4.5 / np.sqrt(2)])),
    "threshold": threshold,
    "weeded-out": weeded_out,
    "second-mode": second_mode,
    "repair-year": repair_year,
}


@cache
def exact(name):
    return (MAIN | FURTHER)[name]()
