"""The probability at each time, given the evidence.

Every figure is a ratio of integrals over the histories that first fail at certain times, and one
importance sample gives them all. Searches for a few events, called *aims*, show where to draw it.
The histories come from the surrogate in `study.py`, and from true calls in `sampled.py`.
"""
