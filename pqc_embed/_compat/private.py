"""The one way in which we reach other libraries' private attributes."""

from typing import Any


def _check(owner: object, name: str) -> None:
    if name not in vars(owner):
        kind = owner if isinstance(owner, type) else type(owner)
        raise RuntimeError(
            f"pqc_embed needs the attribute {name} of {kind.__module__}.{kind.__name__}, which "
            "this version of that library lacks. Install the versions that pqc_embed asks for."
        )


def read_private(owner: object, name: str) -> Any:
    """Return a private attribute. If it has gone, that is an error and never skipped."""
    _check(owner, name)
    return vars(owner)[name]


def write_private(owner: object, **values: object) -> None:
    """Set private attributes that exist already. A new one would be ignored in silence."""
    for name, value in values.items():
        _check(owner, name)
        if isinstance(owner, type):
            setattr(owner, name, value)
        else:
            vars(owner)[name] = value
