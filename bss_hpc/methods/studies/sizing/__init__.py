"""The study of the cheapest design that meets its targets. See `docs/methods-sizing.md`.

`scenarios` turns each target into a smooth function of the design, `optimiser` finds the best
design under those functions, and `study` has an ordinary run made there.
"""
