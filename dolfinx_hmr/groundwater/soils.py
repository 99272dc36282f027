"""Soils: how much water they hold, and how well they conduct it, at a pressure head."""

from __future__ import annotations

import copy
import numbers
from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np

from ..spaces.lattice import Lattice
from ..support import checks, parallel
from ..support.kept import KeptOfCoordinate, same_values
from ..support.types import Array, ArrayLike

_CURVES = ("effective_saturation", "relative_conductivity")
_METHODS = (*_CURVES, "water_content", "saturation", "conductivity")  # which a user may define
_PROBES = -np.append(np.logspace(1, -6, 200), 1e-200)  # ascending heads, in heights of the domain
_ROUNDING, _SATURATED = 1e-9, 0.99  # what a curve may be off by, and must reach at the last probe
_SKEW = 1e-6  # the asymmetry of a tensor that passes for rounding


def _within(value: object, name: str, low: float, high: float = np.inf, ends: str = "[)") -> None:
    """Refuse a parameter outside an interval, whose brackets ``ends`` gives."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    number = float(value)
    at_an_end = (ends[0] == "[" and number == low) or (ends[1] == "]" and number == high)
    if not (low < number < high or at_an_end):
        raise ValueError(f"{name} must lie in {ends[0]}{low:g}, {high:g}{ends[1]}, not {value}")


def _checked_anisotropy(given: object) -> tuple[object, ...]:
    """Return a pair or a tensor as tuples, which keep a soil comparable and hashable."""
    factors = checks.finite_array(given, "anisotropy")
    if factors.shape not in ((2,), (2, 2)):
        raise ValueError(
            f"anisotropy must be the factors for x and y, such as (1, 0.1), or a 2 x 2 tensor, "
            f"not {given!r}"
        )
    tensor = np.diag(factors) if factors.ndim == 1 else factors
    skew = abs(tensor[0, 1] - tensor[1, 0]) > _SKEW * np.abs(tensor).max()
    if skew or not np.linalg.eigvalsh(tensor)[0] > 0:
        raise ValueError(f"anisotropy must be symmetric and positive, not {factors.tolist()}")
    return tuple(factors.tolist() if factors.ndim == 1 else map(tuple, factors.tolist()))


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
        anisotropy: Factors on the conductivity: a pair for x and y, or a symmetric 2 x 2 tensor.
            With ``(1, 0.1)`` the vertical conductivity is a tenth of the horizontal one, K.
    """

    saturated_conductivity: float
    porosity: float
    residual_water_content: float = 0.0
    specific_storage: float = 0.0
    anisotropy: ArrayLike = (1.0, 1.0)

    def __post_init__(self) -> None:
        if np.ndim(self.saturated_conductivity):
            raise TypeError(
                "saturated_conductivity must be one number: give the factors for x and y as "
                "anisotropy=(1, 0.1), and soils that differ from place to place by zones"
            )
        checks.positive(self.saturated_conductivity, "saturated_conductivity")
        _within(self.porosity, "porosity", 0, 1, "(]")
        _within(self.residual_water_content, "residual_water_content", 0, self.porosity)
        _within(self.specific_storage, "specific_storage", 0)
        object.__setattr__(self, "anisotropy", _checked_anisotropy(self.anisotropy))

    def effective_saturation(self, head: Array) -> Array:
        """Return ``(theta - theta_r) / (theta_s - theta_r)``, which rises to 1 at the head 0."""
        raise NotImplementedError("a Soil must define effective_saturation(head)")

    def relative_conductivity(self, head: Array) -> Array:
        """Return ``K / K_s``, which rises to 1 at the head 0."""
        raise NotImplementedError("a Soil must define relative_conductivity(head)")

    def water_content(self, head: ArrayLike) -> Array:
        """Return the volume of water per volume of soil at pressure heads of either sign."""
        return self.residual_water_content + storage(self, head)

    def saturation(self, head: ArrayLike) -> Array:
        """Return the fraction of the pores that holds water."""
        return self.water_content(head) / self.porosity

    def conductivity(self, head: ArrayLike) -> Array:
        """Return the hydraulic conductivity at pressure heads of either sign."""
        return self.saturated_conductivity * _curve(self, "relative_conductivity", head)


def storage(soil: Soil, head: ArrayLike) -> Array:
    """Return the water above the residual content, which keeps its digits in a dry soil."""
    drainable = soil.porosity - soil.residual_water_content
    return drainable * _curve(soil, "effective_saturation", head)


def anisotropy(soil: Soil) -> Array:
    """Return the symmetric 2 x 2 tensor of the factors on the conductivity."""
    factors = np.array(soil.anisotropy)
    return np.diag(factors) if factors.ndim == 1 else (factors + factors.T) / 2


def _curve(soil: Soil, name: str, head: ArrayLike) -> Array:
    head = checks.real_array(head, "head")
    values, unsaturated = np.ones(head.shape), head < 0
    values[np.isnan(head)] = np.nan
    if (heads := head[unsaturated]).size:
        values[unsaturated] = _unsaturated(soil, name, heads)
    return values


def _unsaturated(soil: Soil, name: str, heads: Array) -> Array:
    """Call a curve. Those of this module change no argument, so they need no copy of it."""
    curve, label = getattr(soil, name), f"{type(soil).__name__}.{name}"
    if type(soil).__module__ == __name__:
        values = checks.call(curve, heads, label)
        if np.isfinite(values).all():
            return values
    return checks.call_1d(curve, heads, label, "head")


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
        return self._scaled(self._retention, -head)

    def relative_conductivity(self, head: Array) -> Array:
        ratio = self._scaled(self._mualem, -head)
        connected = self.effective_saturation(head) ** self.pore_connectivity
        return np.where(ratio > 0, connected, 0) * ratio**2

    def _scaled(self, curve: Callable[[Array], Array], suction: Array) -> Array:
        """Return a curve that reaches 1 at the air entry."""
        if not self.air_entry:
            return curve(suction)
        return np.minimum(curve(suction) / curve(np.asarray(self.air_entry)), 1)

    def _retention(self, suction: Array) -> Array:
        return (1 + (self.alpha * suction) ** self.n) ** (1 / self.n - 1)

    def _mualem(self, suction: Array) -> Array:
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


class KeptSoil:
    """A soil that is checked, also among the ranks, and kept as it is at this moment.

    Attributes:
        soil: The copy, which no later change reaches.
        users_methods: The names of its methods that are not those of this module.
    """

    def __init__(self, given: object, name: str, lattice: Lattice) -> None:
        if not isinstance(given, Soil):
            raise TypeError(f"{name} must be a Soil, such as VanGenuchten(...), not {given!r}")
        self.name, self.soil, self._given = name, copy.copy(given), given
        self._probes = heads = lattice.y.length * _PROBES
        self.require_physical(heads, saturating=True)
        parameters = np.hstack([np.ravel(getattr(given, each.name)) for each in fields(Soil)])
        curves = [_curve(given, curve, heads) for curve in _CURVES]
        parallel.require_same(lattice.comm, {name: (parameters.astype(float), curves)})
        self.users_methods = [
            each for each in _METHODS if getattr(getattr(given, each), "__module__", "") != __name__
        ]
        for each in self.users_methods:
            method = KeptOfCoordinate(
                getattr(given, each), f"{type(given).__name__}.{each}", "head"
            )
            method(heads)  # the probes become its witnesses
            object.__setattr__(self.soil, each, method)

    def require_physical(self, heads: Array, saturating: bool = False) -> None:
        """Refuse curves that are impossible at ascending heads; the last may be ``saturating``."""
        for curve in _CURVES:
            values = _curve(self.soil, curve, heads)
            faults = {
                "lie between 0 and 1": (values < 0) | (values > 1 + _ROUNDING),
                "not fall as the head rises": np.diff(values, prepend=0) < -_ROUNDING,
            }
            if saturating:
                faults["reach 1 at the head 0"] = (heads == heads[-1]) & (values < _SATURATED)
            for demand, bad in faults.items():
                if bad.any():
                    raise ValueError(
                        f"the {curve} of {self.name} must {demand}, but is {values[bad][0]:.6g} "
                        f"at the head {heads[bad][0]:.3g}"
                    )

    def has_changed(self) -> bool:
        """Tell whether the user's soil differs from the copy."""
        for name in self.users_methods:
            old = getattr(self.soil, name)(self._probes)
            try:
                new = checks.call_1d(getattr(self._given, name), self._probes, name, "head")
            except (ValueError, TypeError):
                return True
            if not same_values(old, new):
                return True
        return False
