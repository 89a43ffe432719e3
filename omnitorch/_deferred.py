"""Annotations that name a class without importing its module."""

from pkgutil import resolve_name as resolve_name  # called when a reference is evaluated
from typing import ForwardRef


def deferred(path: str) -> ForwardRef:
    """The class at ``"module:Name"``, which is imported only if the annotation is resolved.

    A quoted name would be looked up in each module that uses an alias, and not be found there.
    """
    return ForwardRef(f"resolve_name({path!r})", module=__name__)
