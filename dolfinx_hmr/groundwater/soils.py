"""Soils: how much water they hold, and how well they conduct it, at a pressure head."""

from __future__ import annotations

import copy
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..support import checks
from ..support.kept import KeptOfCoordinate, same_values
from ..support.types import Array

CURVES = ("effective_saturation", "relative_conductivity")


def _within(value: Any, name: str, low: float, high: float = np.inf, ends: str = "[)") -> None:
    """Refuse a parameter outside an interval, whose brackets ``ends`` gives."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    number = float(value)
    at_an_end = (ends[0] == "[" and number == low) or (ends[1] == "]" and number == high)
    if not (low < number < high or at_an_end):
        raise ValueError(f"{name} must lie in {ends[0]}{low:g}, {high:g}{ends[1]}, not {value}")


@dataclass(frozen=True, kw_only=True)
class Soil:
    """The base class of the soils. A new one defines the two curves, in NumPy.

    They are :meth:`effective_saturation` and :meth:`relative_conductivity`. Both are only asked
    about negative heads, and no derivatives are needed. Any consistent units will do.

    Args:
        saturated_conductivity: K_s, a length per time.
        porosity: The water content at saturation, theta_s.
        residual_water_content: The water content of the dry soil, theta_r.
        specific_storage: The water that a saturated soil takes up per unit of pressure head.
    """

    saturated_conductivity: float
    porosity: float
    residual_water_content: float = 0.0
    specific_storage: float = 0.0

    def __post_init__(self) -> None:
        checks.positive(self.saturated_conductivity, "saturated_conductivity")
        _within(self.porosity, "porosity", 0, 1, "(]")
        _within(self.residual_water_content, "residual_water_content", 0, self.porosity)
        _within(self.specific_storage, "specific_storage", 0)

    def effective_saturation(self, head: Array) -> Array:
        """Return ``(theta - theta_r) / (theta_s - theta_r)``, which rises to 1 at the head 0."""
        raise NotImplementedError("a Soil must define effective_saturation(head)")

    def relative_conductivity(self, head: Array) -> Array:
        """Return ``K / K_s``, which rises to 1 at the head 0."""
        raise NotImplementedError("a Soil must define relative_conductivity(head)")

    def water_content(self, head: Any) -> Array:
        """Return the volume of water per volume of soil at pressure heads of either sign."""
        drainable = self.porosity - self.residual_water_content
        return self.residual_water_content + drainable * self._curve("effective_saturation", head)

    def saturation(self, head: Any) -> Array:
        """Return the fraction of the pores that holds water."""
        return self.water_content(head) / self.porosity

    def conductivity(self, head: Any) -> Array:
        """Return the hydraulic conductivity at pressure heads of either sign."""
        return self.saturated_conductivity * self._curve("relative_conductivity", head)

    def _storage(self, head: Array) -> Array:
        """Return the water above the residual content, which keeps its digits in a dry soil."""
        drainable = self.porosity - self.residual_water_content
        return drainable * self._curve("effective_saturation", head)

    def _curve(self, name: str, head: Any) -> Array:
        head = checks.real_array(head, "head")
        values, unsaturated = np.where(np.isnan(head), np.nan, 1.0), head < 0
        if unsaturated.any():
            label = f"{type(self).__name__}.{name}"
            values[unsaturated] = checks.call_1d(
                getattr(self, name), head[unsaturated], label, "head"
            )
        return values


@dataclass(frozen=True, kw_only=True)
class VanGenuchten(Soil):
    """Van Genuchten's retention curve with Mualem's conductivity.

    With ``m = 1 - 1/n``: ``S = (1 + |alpha h|^n)^-m`` and ``K/K_s = S^l (1 - (1 - S^(1/m))^m)^2``.

    Args:
        alpha: An inverse length.
        n: The shape, above 1.
        pore_connectivity: Mualem's l.
        air_entry: The suction up to which the soil stays saturated; both curves are scaled to
            reach 1 there. Without it, K has an infinite slope at saturation if n is below 2.
    """

    alpha: float
    n: float
    pore_connectivity: float = 0.5
    air_entry: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.positive(self.alpha, "alpha")
        _within(self.n, "n", 1, ends="()")
        # Below this limit the conductivity would grow as the soil dries.
        _within(self.pore_connectivity, "pore_connectivity", -2 / (1 - 1 / self.n), ends="()")
        _within(self.air_entry, "air_entry", 0)

    def effective_saturation(self, head: Array) -> Array:
        return np.minimum(self._retention(-head) / self._retention(self.air_entry), 1)

    def relative_conductivity(self, head: Array) -> Array:
        ratio = np.minimum(self._mualem(-head) / self._mualem(self.air_entry), 1)
        return np.where(ratio > 0, self.effective_saturation(head) ** self.pore_connectivity, 0) * (
            ratio**2
        )

    def _retention(self, suction: Any) -> Array:
        return (1 + (self.alpha * suction) ** self.n) ** (1 / self.n - 1)

    def _mualem(self, suction: Any) -> Array:
        """Return ``1 - (1 - S^(1/m))^m`` in a form that does not cancel in a dry soil."""
        with np.errstate(divide="ignore"):
            inverse = np.power(self.alpha * np.asarray(suction, dtype=float), -self.n)
        return -np.expm1((1 / self.n - 1) * np.log1p(inverse))


@dataclass(frozen=True, kw_only=True)
class Gardner(Soil):
    """The exponential soil: ``S = K/K_s = exp(alpha h)``.

    Args:
        alpha: An inverse length.
    """

    alpha: float

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.positive(self.alpha, "alpha")

    def effective_saturation(self, head: Array) -> Array:
        return np.exp(self.alpha * head)

    def relative_conductivity(self, head: Array) -> Array:
        return np.exp(self.alpha * head)


@dataclass(frozen=True, kw_only=True)
class Haverkamp(Soil):
    """Haverkamp's curves: ``S = alpha / (alpha + |h|^beta)``, ``K/K_s = a / (a + |h|^gamma)``.

    ``alpha`` and ``a`` are powers of a length. To go from centimetres to metres, multiply them by
    ``0.01**beta`` and ``0.01**gamma``.
    """

    alpha: float
    beta: float
    a: float
    gamma: float

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("alpha", "beta", "a", "gamma"):
            checks.positive(getattr(self, name), name)

    def effective_saturation(self, head: Array) -> Array:
        return self.alpha / (self.alpha + (-head) ** self.beta)

    def relative_conductivity(self, head: Array) -> Array:
        return self.a / (self.a + (-head) ** self.gamma)


def probing_heads(length: float) -> Array:
    """Return ascending heads from a suction of ten times a length up to next to zero."""
    return -length * np.append(np.logspace(1, -6, 200), 1e-200)


def users_methods(soil: Soil) -> list[str]:
    """Return the names of the curves and public methods that are not those of this module."""
    names = (*CURVES, "water_content", "saturation", "conductivity")
    return [name for name in names if getattr(getattr(soil, name), "__module__", "") != __name__]


def require_physical(soil: Soil, name: str, heads: Array, saturating: bool = False) -> None:
    """Refuse curves that are impossible at ascending heads; the last may be ``saturating``."""
    for curve in CURVES:
        values = soil._curve(curve, heads)
        faults = {
            "lie between 0 and 1": (values < 0) | (values > 1 + 1e-9),
            "not fall as the head rises": np.diff(values, prepend=0) < -1e-9,
        }
        if saturating:
            faults["reach 1 at the head 0"] = (heads == heads[-1]) & (values < 0.99)
        for demand, bad in faults.items():
            if bad.any():
                raise ValueError(
                    f"the {curve} of {name} must {demand}, but is {values[bad][0]:.6g} "
                    f"at the head {heads[bad][0]:.3g}"
                )


def kept_soil(soil: Soil, heads: Array) -> Soil:
    """Return a copy that goes on giving the values of this moment; ``heads`` are its witnesses."""
    twin = copy.copy(soil)
    for name in users_methods(soil):
        method = KeptOfCoordinate(getattr(soil, name), f"{type(soil).__name__}.{name}", "head")
        method(heads)
        object.__setattr__(twin, name, method)
    return twin


def has_changed(soil: Soil, kept: Soil, heads: Array) -> bool:
    """Tell whether a soil differs at some heads from its :func:`kept_soil`."""
    for name in users_methods(soil):
        old = getattr(kept, name)(heads)
        try:
            new = checks.call_1d(getattr(soil, name), heads.copy(), name, "head")
        except (ValueError, TypeError):
            return True
        if not same_values(old, new):
            return True
    return False
