"""The likelihood of a series of counts, for any law and any noise, as pure JAX functions.

Each takes named parameters on their natural scale, a `Series` and a static `Form`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array

from diffpop.inference.dynamics import Params, from_scale, survey_variance, to_scale, trajectory
from diffpop.inference.form import Form
from diffpop.inference.series import Series
from diffpop.inference.state_space import marginal_log_likelihood, one_step_terms, smooth
from diffpop.random.densities import count_log_mass, normal_log_density


class Description(NamedTuple):
    """What a model says at each node. The residuals mean something only at surveys."""

    fitted: Array  # the count predicted; with both noises, smoothed
    residual: Array  # on the fit's scale
    standardised: Array  # standard normal and independent, if the model is right
    state: Array  # the best estimate of abundance, in the unit of the counts, on the fit's scale
    state_variance: Array  # given the parameters


def used(series: Series, form: Form) -> Array:
    """The nodes whose counts the likelihood explains. It may take the first as given."""
    return jnp.asarray(series.seen).at[0].set(series.seen[0] & ("initial" in form.slot))


def log_likelihood(params: Params, series: Series, form: Form) -> Array:
    """The log density of the counts themselves, so that scales can be compared."""
    if form.noise == "both":
        return marginal_log_likelihood(params, series, form)
    if form.survey_error != "normal":
        return pointwise(params, series, form).sum()
    return _normal_total(params, *_errors(params, series, form)[1:], series, form)


def pointwise(params: Params, series: Series, form: Form) -> Array:
    """The log density of the count at each node, given those before it. 0 if it is not `used`."""
    if form.noise == "both":
        terms = one_step_terms(params, series, form)
    elif form.survey_error != "normal":
        mean = trajectory(params, series, form)[0]
        mean = jnp.where(series.seen & (series.count > 0), mean, mean + 1e-12)
        return jnp.where(
            series.seen, count_log_mass(series.count, jnp.log(mean), params.get("dispersion")), 0
        )
    else:
        _, residual, jacobian = _errors(params, series, form)
        terms = normal_log_density(residual, _variance(params, series, form)) + jacobian
    return jnp.where(used(series, form), terms, 0.0)


def objective(
    vector: Array, estimate_sd: Array, least_sd: Array, series: Series, form: Form
) -> tuple[Array, Array]:
    """Minus the log-likelihood of an unconstrained vector, and the vector that it belongs to.

    If `estimate_sd`, a lone standard deviation is first moved to its best value, though not below
    `least_sd` (unconstrained). Derivatives are those of the full likelihood at the moved vector.
    """
    params = form.constrain(vector)
    if form.lone_sd is None:
        return -log_likelihood(params, series, form), vector
    _, residual, jacobian = _errors(params, series, form)
    shared = used(series, form) & (series.variance == 0)
    squares = stop_gradient(residual) ** 2 / (series.span if form.noise == "process" else 1.0)
    best = jnp.maximum(0.5 * jnp.log(jnp.where(shared, squares, 0).sum() / shared.sum()), least_sd)
    entry = form.slot[form.lone_sd].first
    log_sd = jnp.where(estimate_sd, best + (vector - stop_gradient(vector))[entry], vector[entry])
    params[form.lone_sd] = jnp.exp(log_sd)
    value = -_normal_total(params, residual, jacobian, series, form)
    return value, jnp.where(jnp.arange(len(vector)) == entry, log_sd, vector)


def describe(params: Params, series: Series, form: Form) -> Description:
    """Fitted values, residuals and abundance."""
    normal = form.survey_error == "normal"
    if form.noise == "both":
        state, variance, standardised = smooth(params, series, form)
        fitted = from_scale(state, form)
        residual = to_scale(series.count, form) - state if normal else series.count - fitted
        return Description(fitted, residual, standardised, state, variance)
    fitted, residual, _ = _errors(params, series, form)
    if normal:
        variance = _variance(params, series, form)
    else:
        residual = series.count - fitted
        variance = fitted + (params.get("dispersion", 0.0) * fitted) ** 2 + 1e-12
    state = to_scale(jnp.where(series.restart, series.count, fitted), form)
    return Description(
        fitted, residual, residual / jnp.sqrt(variance), state, jnp.zeros_like(state)
    )


def _errors(params: Params, series: Series, form: Form) -> tuple[Array, Array, Array]:
    """Predicted counts, their errors on the fit's scale, and the log Jacobian of that scale."""
    predicted, added = trajectory(params, series, form)
    counted = used(series, form)
    observed = series.count + added if form.losses == "end" else series.count
    observed = to_scale(jnp.where(counted, observed, 1.0), form)
    residual = observed - to_scale(jnp.where(counted, predicted, 1.0), form)
    jacobian = -observed if form.scale == "log" else jnp.zeros(())
    return jnp.maximum(predicted - added, 0.0), residual, jacobian


def _variance(params: Params, series: Series, form: Form) -> Array:
    if form.noise == "process":
        return params["process_sd"] ** 2 * series.span
    return survey_variance(params, series)


def _normal_total(
    params: Params, residual: Array, jacobian: Array, series: Series, form: Form
) -> Array:
    terms = normal_log_density(residual, _variance(params, series, form))
    return jnp.where(used(series, form), terms, 0.0).sum() + jacobian.sum()
