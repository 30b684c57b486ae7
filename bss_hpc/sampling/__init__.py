"""Markov moves, resampling, importance sampling and the increasing random walk."""
