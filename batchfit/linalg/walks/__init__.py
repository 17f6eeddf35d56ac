"""Walks: loops of unknown length with their derivatives, and the dense steps that they lead to."""
