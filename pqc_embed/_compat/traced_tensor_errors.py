"""Tells that PennyLane cannot do something with a traced tensor, which it has no one error for."""

import traceback
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from pennylane.exceptions import DecompositionUndefinedError

T = TypeVar("T")
_PACKAGE = Path(__file__).parents[1]
# All but the first come from functions that a framework lacks, or cannot differentiate.
_ERRORS = (DecompositionUndefinedError, AttributeError, ImportError, TypeError, NotImplementedError)


def is_our_bug(error: BaseException) -> bool:
    """Whether a line of this package itself raised an error that only a slip of ours would."""
    if not isinstance(error, AttributeError | TypeError | NameError | ImportError):
        return False
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    return Path(frame.f_code.co_filename).is_relative_to(_PACKAGE)


def unless_untraceable(
    function: Callable[..., T], *args: object, also: tuple[type[Exception], ...] = ()
) -> T | None:
    """Return `function(*args)`, or None if a library fails in it for want of plain numbers."""
    try:
        return function(*args)
    except (*_ERRORS, *also) as error:
        if is_our_bug(error):
            raise
        return None
