"""Draws from a posterior: exact ones by Markov chains, and others from the linearised fit."""
