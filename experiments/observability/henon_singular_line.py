"""Hénon, observing x1 + c x2 with two forward coordinates: where is the state not observable?

The thesis derives the line x1 = (c^2 - b) / (2 a c). Here it is found numerically, as the place
where the conditioning is least, by zooming in on a row of points.
"""

import numpy as np

import batchfit as bf

A, B = 1.4, 0.3

for c in (0.5, 0.08, 2.0):
    model = bf.models.henon(A, B, observe={"s": lambda t, x, p, c=c: x[0] + c * x[1]})
    found = []
    for x2 in (-1.0, 0.2):
        centre, width = 0.0, 2.0
        for _ in range(4):
            x1 = np.linspace(centre - width, centre + width, 201)
            points = np.column_stack([x1, np.full(len(x1), x2)])
            local = bf.observability(model, coordinates=2, points=points)
            centre, width = x1[np.argmin(local.conditioning[0, 0])], width / 100
        found.append(centre)
    print(
        f"c = {c}: singular at x1 = {found[0]:.7f} (x2 = -1) and {found[1]:.7f} (x2 = 0.2); "
        f"the formula gives {(c**2 - B) / (2 * A * c):.7f}"
    )
