"""batchfit denoise"""

import sys
from pathlib import Path
from typing import Annotated

import typer

import batchfit as bf
from batchfit.cli.models import ModelName, Settings, load_model
from batchfit.cli.output import Json, Plot, Seed, check_plot, finish, progress_bar
from batchfit.cli.reading import Reading, read_files, reads_files
from batchfit.cli.saving import Saving, saves
from batchfit.cli.solving import Solving, solves
from batchfit.errors import InputError


def _option(text: str, *names: str) -> typer.models.OptionInfo:
    return typer.Option(*names, help=text, rich_help_panel="Objective (by default, from the data)")


Write = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE",
        help="Write the states: CSV, NPY, NPZ or NetCDF (.nc). Several are numbered.",
    ),
]
Offset = Annotated[bool | None, _option("An offset per channel.", "--offset/--no-offset")]


@saves
@reads_files
@solves
def denoise(
    model: ModelName,
    files: Annotated[list[Path], typer.Argument(help="Records, each denoised on its own.")],
    reading: Reading,
    saving: Saving,
    solving: Solving,
    settings: Settings = None,
    write: Write = None,
    plot: Plot = None,
    segments: Annotated[int, typer.Option(help="Overlapping windows for a long record.")] = 1,
    starts: Annotated[int | None, typer.Option(help="Initial guesses of hidden states.")] = None,
    weight: Annotated[float | None, _option("Of the model against the data.")] = None,
    correlation: Annotated[float | None, _option("Of the noise between samples.")] = None,
    offset: Offset = None,
    loss: Annotated[str, _option("l2, huber, l1 or cauchy.")] = "l2",
    smoothness: Annotated[float, _option("The weight of second differences in time.")] = 0.0,
    form: Annotated[str, _option("eliminated, states or velocities.")] = "eliminated",
    scheme: Annotated[str | None, _option("A tableau, such as rk4, gauss6 or radau5.")] = None,
    substeps: Annotated[int | None, _option("Steps of the scheme between samples.")] = None,
    time_limit: Annotated[float | None, typer.Option(help="Seconds, for the best so far.")] = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Recover a trajectory or a field from noisy snapshots."""
    from batchfit.results.denoise import check_format

    check_plot(plot)
    if write is not None and not check_format(write).parent.is_dir():
        raise InputError(
            f"--write names the folder {write.parent}, which does not exist. Create it."
        )
    objective = bf.RKConsistency(
        weight=weight,
        form=form,
        scheme=scheme,
        substeps=substeps,
        loss=loss,
        correlation=correlation,
        offset=offset,
        smoothness=smoothness,
    )
    records = read_files(files, reading)
    several = len(records) > 1
    targets = [] if write is None else [write]
    if write is not None and several:
        targets = [write.with_stem(f"{write.stem}-{k}") for k in range(len(records))]
    for target in targets:
        if target.exists() and any(target.samefile(file) for file in files):
            raise InputError(
                f"--write would replace the measurements in {target}. Choose another name."
            )
    system = load_model(model, settings, records)
    with progress_bar() as progress:
        result = bf.denoise(
            system,
            records if several else records[0],
            objective=objective,
            segments=segments,
            starts=starts,
            seed=seed,
            time_limit=time_limit,
            progress=progress,
            **solving.options(),
            **saving.options,
        )
    for one, target in zip(result if several else [result], targets, strict=False):
        one.write(target)
        print(f"Wrote {target}", file=sys.stderr)
    if write is None and saving.out is None:
        print("The states were not kept. Use --write FILE or --out DIR.", file=sys.stderr)
    finish(result, as_json, plot, saving.out)
