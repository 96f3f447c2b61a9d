"""True abundances written as standard normal shocks, which a sampler can explore with ease.

Sampling the abundances themselves fails when process noise is small, and sampling the raw process
noise fails when survey error is. Here each step is drawn towards the later surveys as a Kalman
smoother would draw it, so the shocks are nearly independent of the parameters in both cases, and
exactly so in a linear model. It is a change of variables, and no approximation.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from diffpop.inference.dynamics import Params, end_losses, from_scale, grow, to_scale, varying
from diffpop.inference.form import Form
from diffpop.inference.series import Series
from diffpop.inference.state_space import _expand


def states_from(
    params: Params, shocks: Array, guide: Array, series: Series, form: Form
) -> tuple[Array, Array]:
    """The state at each node, and the log Jacobian. `guide` is a rough path of counts."""
    live = series.dt > 0
    real = jnp.append(True, live)
    model = _expand(params, jnp.where(real, to_scale(guide, form), 0.0), series, form).linear
    firmness = jnp.where(series.seen, 1 / model.error, 0.0)
    pull = firmness * jnp.where(series.seen, model.observed, 0.0)

    def back(later: tuple[Array, Array], inputs: tuple) -> tuple[tuple, tuple]:
        offset, slope, noise, firmness, pull = inputs
        passed = slope / (1 + noise * later[0])
        now = firmness + passed * slope * later[0], pull + passed * (later[1] - offset * later[0])
        return now, later

    inputs = (*model[:3], firmness[:-1], pull[:-1])
    first, later = jax.lax.scan(back, (firmness[-1], pull[-1]), inputs, reverse=True)
    kept = 1 / (1 + model.noise * later[0])
    spread = jnp.sqrt(jnp.append(1 / first[0], jnp.where(live, model.noise * kept, 1.0)))

    def forward(x: Array, inputs: tuple) -> tuple[Array, Array]:
        dt, loss, taken, changed, least, kept, push = inputs
        n = grow(params, form, from_scale(x, form), dt, loss, changed) - taken
        x = kept * to_scale(jnp.maximum(n, least) if form.scale == "log" else n, form) + push
        return x, x

    start = first[1] / first[0] + spread[0] * shocks[0]
    push = kept * model.noise * later[1] + spread[1:] * shocks[1:]
    steps = series.dt, series.loss, end_losses(params, series, form), varying(params, series, form)
    inputs = (*steps, 1e-12 * guide[1:], kept * live, push)
    return jnp.append(start, jax.lax.scan(forward, start, inputs)[1]), jnp.log(spread).sum()
