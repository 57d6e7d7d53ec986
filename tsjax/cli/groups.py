"""Options, and the groups of them that several commands share.

A group is a dataclass whose fields are each an `option`, or are annotated for typer. A command
takes them all by having a parameter of that class, and is registered through `with_groups`:

    def fit(source: Source, seed: int = option("Of all randomness.", "S", default=0)) -> None:
        panel = source.panel()
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Annotated, Any

import typer

from tsjax.errors import InputError


def option(
    text: str,
    metavar: str | None = None,
    *,
    default: Any = None,
    panel: str | None = None,
    **limits: Any,
) -> Any:
    """A field or parameter for `with_groups`, in that `panel` of the help. Its name is its flag."""
    settings = {"rich_help_panel": panel, "help": text, "metavar": metavar, **limits}
    return dataclasses.field(default=default, metadata=settings)


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer each group's fields in place of the parameter that holds it."""
    own = inspect.signature(command, eval_str=True).parameters
    groups: dict[str, Any] = {
        name: p.annotation for name, p in own.items() if dataclasses.is_dataclass(p.annotation)
    }
    fields = {name: inspect.signature(group).parameters for name, group in groups.items()}

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        built = {
            name: group(**{field: arguments.pop(field) for field in fields[name]})
            for name, group in groups.items()
        }
        command(**built, **arguments)

    parameters = [_for_typer(p, p.default) for name, p in own.items() if name not in groups]
    for name, group in groups.items():
        parameters += map(_for_typer, fields[name].values(), dataclasses.fields(group))
    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {p.name: p.annotation for p in parameters}
    return wrapper


def _for_typer(parameter: inspect.Parameter, field: Any) -> inspect.Parameter:
    """With the `field`, if it is an `option`, written as typer reads one."""
    if isinstance(field, dataclasses.Field) and field.metadata:
        flag = typer.Option(_flag_of(parameter.name), **field.metadata)
        annotation: Any = Annotated[parameter.annotation, flag]
        parameter = parameter.replace(annotation=annotation, default=field.default)
    return parameter.replace(kind=parameter.KEYWORD_ONLY)


def _flag_of(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def construct(
    classes: Mapping[str, Any], flag: str, choice: str, settings: Mapping[str, Any], **flags: str
) -> Any:
    """The chosen class, given the settings that are in use as the fields of the same names.

    Args:
        flags: the option behind any field that is named otherwise.
    """
    given = {name: x for name, x in settings.items() if x is not None and x is not False}
    for name in given:
        if not has_field(classes[choice], name):
            takers = [key for key, cls in classes.items() if has_field(cls, name)]
            raise InputError(
                f"{_flag_of(flags.get(name, name))} does not apply to {flag} {choice}. "
                f"It is for {', '.join(takers)}."
            )
    return classes[choice](**given)


def has_field(cls: Any, name: str) -> bool:
    return name in {field.name for field in dataclasses.fields(cls)}


def pairs(flag: str, settings: list[str] | None) -> list[tuple[str, str]]:
    """The names and values of a repeated `NAME=VALUE` option."""
    found = []
    for setting in settings or []:
        name, equals, value = setting.partition("=")
        if not equals:
            raise InputError(f"{flag} takes NAME=VALUE, but {setting!r} has no equals sign.")
        found.append((name.strip(), value.strip()))
    return found
