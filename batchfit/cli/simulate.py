"""batchfit simulate"""

from typing import Annotated

import typer

import batchfit as bf
from batchfit.cli.models import ModelName, Settings, assignments, load_model
from batchfit.cli.output import Device, Json, Seed, prepare_device, print_json
from batchfit.errors import check_count, check_positive


def simulate(
    model: ModelName,
    dt: Annotated[float, typer.Option(help="The time between samples.")] = 0.01,
    steps: Annotated[int, typer.Option(help="How many steps of dt.")] = 1000,
    initial: Annotated[
        list[str] | None, typer.Option(metavar="STATE=VALUE", help="An initial value.")
    ] = None,
    settings: Settings = None,
    noise: Annotated[
        float | None, typer.Option(help="The measurements' sd. By default, the model's own noise.")
    ] = None,
    seed: Seed = 0,
    as_json: Json = False,
    device: Device = "auto",
) -> None:
    """Solve a model forwards, and print its measurements as CSV."""
    prepare_device(device)
    import numpy as np

    from batchfit.formats.write import csv_text

    check_positive("--dt", dt)
    check_count("--steps", steps)
    system = load_model(model, settings)
    t = (system.t0 or 0) + dt * np.arange(steps + 1)
    first = assignments("--initial", initial)
    data = bf.simulate(system, t, initial=first, noise=noise, seed=seed, device=device)
    if as_json:
        print_json({"t": data.t, "values": data.values, "device": data.device})
    else:
        print(csv_text({"t": data.t} | data.values), end="")
