"""Ready laws with a history, written as a user would write them. `materials` offers them."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from dolfinx_iga2.contract.parameters import TIME_STEP, parameter_names
from dolfinx_iga2.laws.declaration import count_strains
from dolfinx_iga2.laws.material import Law
from dolfinx_iga2.support.arrays import finite_array, positive_array
from dolfinx_iga2.tensors import exp, in_3d, log

# Keeps the norm of a deviator differentiable at zero, and is far below round-off.
_TINY = 1e-60


def _elastic_strain(F: Expr, inverse_metric: Expr) -> Expr:
    """½ log bₑ, where bₑ = F Cᵢ⁻¹ Fᵀ."""
    return log(F * inverse_metric * F.T) / 2


def _inverse_metric(F: Expr, elastic_strain: Expr) -> Expr:
    return ufl.inv(F) * exp(2 * elastic_strain) * ufl.inv(F).T


def j2_plasticity(
    mu: Any,
    lmbda: Any,
    yield_stress: Any,
    hardening: Any = 0.0,
    finite_strain: bool = True,
    *,
    saturation: tuple[Any, Any] | None = None,
) -> Law:
    """Von Mises plasticity with isotropic hardening, by the radial return.

    At the equivalent plastic strain α, the yield stress is σ₀ + H α + (σ∞ - σ₀) (1 - exp(-δ α)).
    Its variables are `equivalent_plastic_strain`, and the 3 × 3 `plastic_strain` or, at finite
    strain, `inverse_plastic_metric` Cₚ⁻¹. Its energy is all the work done so far.

    Args:
        mu, lmbda: Lamé's constants.
        yield_stress, hardening: σ₀ and H.
        finite_strain: F = Fₑ Fₚ with Hencky's energy of Fₑ, the exponential map, and a yield
            condition on the Kirchhoff stress. Otherwise the strain is sym(F) - I.
        saturation: σ∞ and δ.
    """
    if saturation is not None and (
        not isinstance(saturation, tuple | list) or len(saturation) != 2
    ):
        raise TypeError(f"saturation must be (final stress, rate), not {saturation!r}")
    final, rate = saturation or (yield_stress, 1.0)
    for name, value in {"mu": mu, "yield_stress": yield_stress, "saturation's rate": rate}.items():
        if not isinstance(value, Expr):
            positive_array(value, name)

    def potential(trial: Expr, swelling: Expr, alpha: Expr, flow: Expr) -> tuple[Expr, Expr]:
        """With the step's plastic strain."""
        deviator, alpha = ufl.dev(trial), alpha + flow
        size, plastic = ufl.sqrt(ufl.inner(deviator, deviator) + _TINY), math.sqrt(1.5) * flow
        work = yield_stress * alpha + hardening / 2 * alpha**2
        if saturation is not None:
            work += (final - yield_stress) * (alpha + (ufl.exp(-rate * alpha) - 1) / rate)
        distortion = ufl.inner(deviator, deviator) - 2 * plastic * size + plastic**2
        stored = mu * distortion + (lmbda / 2 + mu / 3) * swelling**2
        return stored + work, plastic / size * deviator

    def small(F: Expr, *, plastic_strain: Expr, equivalent_plastic_strain: Expr, flow: Expr) -> Any:
        strain = ufl.sym(in_3d(F) - ufl.Identity(3))
        alpha = equivalent_plastic_strain
        energy, plastic = potential(strain - plastic_strain, ufl.tr(strain), alpha, flow)
        new = {
            "plastic_strain": plastic_strain + plastic,
            "equivalent_plastic_strain": alpha + flow,
        }
        return energy, new

    def finite(
        F: Expr, *, inverse_plastic_metric: Expr, equivalent_plastic_strain: Expr, flow: Expr
    ) -> Any:
        F, old, alpha = in_3d(F), inverse_plastic_metric, equivalent_plastic_strain
        trial = _elastic_strain(F, old)
        energy, plastic = potential(trial, ufl.ln(ufl.det(F)), alpha, flow)
        # An elastic step leaves the history as it is, to the last bit.
        new = ufl.conditional(ufl.gt(flow, 0), _inverse_metric(F, trial - plastic), old)
        return energy, {"inverse_plastic_metric": new, "equivalent_plastic_strain": alpha + flow}

    tensor = "inverse_plastic_metric" if finite_strain else "plastic_strain"
    variables: Any = {tensor: bool(finite_strain) * np.eye(3), "equivalent_plastic_strain": 0.0}
    function: Any = finite if finite_strain else small
    return Law(function, variables, {"flow": 0.0}, nonnegative=["flow"], symmetric=[tensor])


def viscoelasticity(energy: Callable[..., Any], moduli: ArrayLike, times: ArrayLike) -> Law:
    """A generalised Maxwell body at finite strain: an energy, with branches beside it that relax.

    A branch has F = Fₑ Fᵥ, the energy μ ‖dev Eₑ‖² of the logarithmic strain, and a dashpot of
    viscosity μ τ. A step is one of backward Euler in the exponential map, so its error is of the
    order dt / τ. The variable `inverse_viscous_metric` has each branch's Cᵥ⁻¹.

    Args:
        energy: That of the relaxed body, with all of its bulk stiffness.
        moduli, times: Each branch's shear modulus μ and relaxation time τ.
    """
    shears, taus = finite_array(moduli, "moduli").ravel(), positive_array(times, "times").ravel()
    if shears.shape != taus.shape or not shears.size or (shears < 0).any():
        raise ValueError(f"give each branch a modulus ≥ 0 and a time: {moduli!r}, {times!r}")
    if isinstance(energy, Law):
        raise TypeError("the relaxed body must be an energy, not a law with a history")
    count, names = count_strains(energy, "energy"), parameter_names(energy)

    def law(*strains: Expr, inverse_viscous_metric: Expr, **parameters: Expr) -> Any:
        F, new = in_3d(strains[0]), []
        potential = energy(*strains, **{name: parameters[name] for name in names})
        for k, (mu, tau) in enumerate(zip(shears.tolist(), taus.tolist())):
            trial = _elastic_strain(F, inverse_viscous_metric[k, :, :])
            deviator, kept = ufl.dev(trial), tau / (tau + parameters[TIME_STEP])
            potential += kept * mu * ufl.inner(deviator, deviator)
            new.append(_inverse_metric(F, trial - (1 - kept) * deviator))
        return potential, {"inverse_viscous_metric": ufl.as_tensor(new)}

    # It takes the energy's strains and parameters.
    keywords = sorted({"inverse_viscous_metric", TIME_STEP, *names})
    law.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
        [
            *list(inspect.signature(energy).parameters.values())[:count],
            *(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY) for name in keywords),
        ]
    )
    variables = {"inverse_viscous_metric": np.tile(np.eye(3), (len(taus), 1, 1))}
    return Law(law, variables, symmetric=list(variables))
