"""The uncertainty maps of Hénon, Ikeda, Rössler and Hindmarsh-Rose, and Rössler's ranking.

These are the cases of the thesis's chapters 5 and 6. Name a folder to have the maps saved there.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
from cases import unknown

import batchfit as bf

FOLDER = Path(sys.argv[1]) if sys.argv[1:] else None


def study(title: str, model: Any, **options: Any) -> Any:
    found = bf.observability(model, **options)
    if FOLDER:
        FOLDER.mkdir(parents=True, exist_ok=True)
        found.plot().savefig(FOLDER / f"{title.replace(', ', '-').replace(' ', '_')}.png", dpi=90)
    print(f"\n{title}")
    return found


def table(found: Any, which: str = "median") -> None:
    """A line for each delay and number of coordinates."""
    for row, column in np.ndindex(found.index.shape):
        nu = {label: values[row, column] for label, values in found.uncertainty.items()}
        reduce = np.median if which == "median" else np.max
        print(
            f"  delay {found.delays[row]:g}, {found.coordinates[column]} coordinates: "
            f"index {found.index[row, column]:.2g}; {which} nu",
            ", ".join(f"{label} {reduce(values):.3g}" for label, values in nu.items()),
        )


def henon() -> None:
    plain = bf.models.henon()
    filtered = {"s": lambda t, x, p: x[0] + p["c"] * x[1]}
    model = bf.Map(
        plain.f,
        states=plain.states,
        parameters=plain.parameters | {"c": 0.5},
        observe=filtered,
        guess=plain.guess,
    )
    for kind, backward in (("forward", 0), ("mixed", 1), ("backward", 2)):
        options = {"coordinates": 3, "backward": backward, "inverse": plain.inverse}
        table(study(f"Hénon, {kind}", model, points=20_000, **options))
    for names, counts in (("a", [3, 4]), ("ab", [4, 5]), ("abc", [5, 8, 9])):
        title = f"Hénon, {' '.join(names)} unknown"
        table(study(title, unknown(model, *names), coordinates=counts, points=20_000), "largest")


def ikeda() -> None:
    model, options = bf.models.ikeda(), {"observe": "x1", "points": 50_000}
    table(study("Ikeda, known", model, coordinates=[2, 3, 4, 7], **options), "largest")
    table(study("Ikeda, unknown", unknown(model), coordinates=[6, 9, 12], **options), "largest")


def rossler() -> None:
    model, delays = bf.models.rossler(), np.arange(1, 13) * 0.25
    for kind, options in (
        ("forward", {"coordinates": 4, "delays": delays}),
        ("mixed", {"coordinates": 4, "delays": delays, "backward": 1}),
        ("derivatives", {"coordinates": 3, "derivatives": True}),
    ):
        index = {}
        for state in model.states:
            found = study(f"Rössler, {kind}, from {state}", model, observe=state, **options)
            index[state] = found.index.max()
            best = np.argmax(found.index[:, 0])
            at = "" if kind == "derivatives" else f" at delay {found.delays[best]:g}"
            medians = (f"{label} {nu[best, 0]:.3g}" for label, nu in found.medians.items())
            print(f"  highest index {index[state]:.2g}{at}; median nu", ", ".join(medians))
        print(f"Ranking, {kind}:", " > ".join(sorted(index, key=index.get, reverse=True)))
    options = {"observe": "x1", "coordinates": 13, "delays": [1.5, 3.05, 4.5, 6.1]}
    table(study("Rössler, unknown", unknown(model), **options))


def hindmarsh_rose() -> None:
    model, options = bf.models.hindmarsh_rose(), {"observe": "x1", "points": 256}
    table(study("Hindmarsh-Rose, known", model, coordinates=7, delays=[0.1, 1, 10, 30], **options))
    options |= {"coordinates": [8, 208, 2008], "delays": 0.1}
    found = study("Hindmarsh-Rose, unknown", unknown(model), **options)
    table(found)
    tenths = np.quantile(found.uncertainty["p4"][0, -1], [0.1, 0.9])
    print(f"  10% and 90% quantiles of nu(p4) at the longest: {tenths[0]:.3g}, {tenths[1]:.3g}")
    printed = unknown(bf.models.hindmarsh_rose(p4=0.25, p5=3.19))  # as chapter 5 prints it
    try:
        table(study("Hindmarsh-Rose, p4 and p5 swapped", printed, **options))
    except bf.InputError as error:
        print(f"\nHindmarsh-Rose, p4 and p5 swapped: {error}")
    table(study("Hindmarsh-Rose, p4 known", unknown(model, "p1", "p2", "p3", "p5"), **options))


if __name__ == "__main__":
    henon()
    ikeda()
    rossler()
    hindmarsh_rose()
