"""The study of the cheapest design that meets its targets. See `docs/methods-sizing.md`.

`scenarios` turns each target into a smooth function of the design, and `optimiser` finds the best
design under those functions. `search` joins the two on one surrogate, and `seeking` decides which
calls that search needs. `trials` makes the ordinary runs, and `study` alternates the last two.
"""
