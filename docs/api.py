"""Print the API reference as Markdown, from the docstrings.

Generators such as pdoc leave out what a class inherits from a private one, such as `bootstrap`.
"""

import inspect

import hal_cvx as hal


def signature(item):
    parameters = inspect.signature(item).parameters.values()
    plain = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    return str(inspect.Signature(plain))


def section(level, name, item):
    called = callable(item) and not (inspect.isclass(item) and issubclass(item, Exception))
    print(f"{'#' * level} {name}\n\n```text")
    print(f"{name}{signature(item)}\n\n" if called else "", inspect.getdoc(item), "\n```\n", sep="")


def own_members(cls):
    """Documented methods and properties, less those of another public class or package."""
    public = [getattr(hal, name) for name in hal.__all__]
    for name, member in inspect.getmembers(cls):
        owner = next((base for base in cls.__mro__ if name in vars(base)), cls)
        function = getattr(member, "fget", member)
        ours = inspect.isroutine(function) and "hal_cvx" in str(getattr(function, "__module__", ""))
        if name[0] != "_" and ours and function.__doc__ and (owner is cls or owner not in public):
            yield name, member


print("# API reference\n\nEvery prior also has the methods of `Prior`.\n")
for name in hal.__all__:
    section(2, name, cls := getattr(hal, name))
    for member_name, member in own_members(cls):
        section(3, f"{name}.{member_name}", member)
for name in hal.plots.__all__:
    section(2, f"plots.{name}", getattr(hal.plots, name))
