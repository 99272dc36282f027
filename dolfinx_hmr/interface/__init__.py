"""Locating an interface, and the lifting that removes it."""

from .lifting import InterfaceLifting
from .liftings import advected_lifting, find_lifting, interface_lifting
from .locate import Interface, locate_interfaces

__all__ = [
    "Interface",
    "InterfaceLifting",
    "advected_lifting",
    "find_lifting",
    "interface_lifting",
    "locate_interfaces",
]
