"""The learner of an output that scatters, as that of a simulator with a seed does.

A *row* is one probability that the job asks for: that of one threshold, at one design value.
"""
