"""A job with every table, on a solver that prints a number and a table."""

DECK = """\
tip = {{load / 400:.1f}}
 stresses
 1 {{load / area * 100:.1f}} 0.0
 2 {{load / area * 400:.1f}} 100.0
 3 -20.0 0.0
"""
JOB = """\
title = "Crane boom"
[inputs]
load   = { distribution = "normal", mean = 9000, cov = 0.12, unit = "N" }
fy     = { distribution = "normal", mean = 400, std = 20 }
width  = 60
[derived]
mises = "sqrt(sxx**2 + 3 * sxy**2)"
area  = "width * 200"
[simulator]
command   = "cat boom.inp"
templates = ["boom.inp"]
version   = "echo Solver 2.1"
[simulator.outputs]
tip = { pattern = 'tip = (\\S+)', unit = "mm" }
sxx = { after = 'stresses', column = 2, unit = "MPa" }
sxy = { after = 'stresses', column = 3 }
[limits]
yielding = "max(mises) > fy"
sag      = "abs(tip) > 25"
[estimate]
event = "yielding or sag"
"""


def crane(folder, old="", new=""):
    """Writes the job and its deck, with one edit, and gives the job's path."""
    assert old in JOB + DECK
    (folder / "boom.inp").write_text(DECK.replace(old, new))
    (folder / "job.toml").write_text(JOB.replace(old, new))
    return folder / "job.toml"
