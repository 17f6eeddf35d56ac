"""Groups of options that several commands take, each through one parameter."""

import functools
from collections.abc import Callable, Collection
from inspect import Parameter, signature
from typing import Annotated, Any

import typer

Command = Callable[..., None]


def option(name: str, kind: Any, default: object = None, **details: object) -> Parameter:
    """`details` go to `typer.Option`."""
    annotation = Annotated[kind | None, typer.Option("--" + name.replace("_", "-"), **details)]
    return Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def with_group(
    command: Command, name: str, options: Collection[Parameter], make: type = dict
) -> Command:
    """Put `options` in the place of a command's parameter `name`, which gets `make(**values)`."""

    @functools.wraps(command)
    def run(**arguments: object) -> None:
        values = {each.name: arguments.pop(each.name, each.default) for each in options}
        return command(**arguments, **{name: make(**values)})

    declared = signature(command, eval_str=True)
    parameters = [*(own for own in declared.parameters.values() if own.name != name), *options]
    run.__signature__ = declared.replace(parameters=parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run
