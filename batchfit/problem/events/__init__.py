"""Events in the wide sense: doses, resets, counters, steady and algebraic states.

`timeline` reads them from the model and the data, and `tables` lays them on a grid. `crossing` then
takes the state from one point to the next, by whatever steps it is given: a fit's, or `following`'s
error-controlled ones.
"""
