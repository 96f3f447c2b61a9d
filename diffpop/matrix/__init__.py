"""Stage-structured projection matrices, n(t + 1) = A n(t), with exact derivatives.

Functions take a square array or a `StageMatrix`, whose column is the stage left and whose row is
the stage entered, and return JAX arrays. They work under `jit`, `vmap`, `grad` and `hessian`. Bad
input raises `InputError`, or gives NaN under a transformation.
"""

from diffpop.matrix.amplification import (
    Bounds,
    amplification_bounds,
    inertia,
    inertia_bounds,
    kreiss_bounds,
    max_amplification,
    max_attenuation,
    reactivity,
    reactivity_bounds,
    transient_envelope,
)
from diffpop.matrix.asymptotic import (
    elasticity,
    growth_rate,
    reproductive_value,
    sensitivity,
    stable_structure,
)
from diffpop.matrix.builders import advance_probability, birth_flow, lefkovitch, leslie, two_sex
from diffpop.matrix.damping import damping_ratio, half_life, oscillation_period, subdominant_root
from diffpop.matrix.derivatives import sensitivity_table, table
from diffpop.matrix.diagnosis import Diagnosis, Group, diagnose
from diffpop.matrix.environments import (
    StochasticGrowth,
    periodic_product,
    stochastic_elasticity,
    stochastic_growth_rate,
    stochastic_sensitivity,
    tuljapurkar_approximation,
)
from diffpop.matrix.experiments import Effects, exact_ltre, exact_random_ltre, ltre, random_ltre
from diffpop.matrix.fates import BootstrapInterval, Fates
from diffpop.matrix.life_history import (
    age_at_maturity,
    fertility_by_age,
    fundamental_matrix,
    life_expectancy,
    lifespan_variance,
    longevity,
    maturity_probability,
    stage_at_maturity,
    survivorship,
)
from diffpop.matrix.regroup import collapse, split, sum_stages
from diffpop.matrix.reproduction import demographic_variance, generation_time, net_reproductive_rate
from diffpop.matrix.response import change_for_target, growth_response, rate_for_target
from diffpop.matrix.transient import (
    RemovalCheck,
    growth_at_step,
    keyfitz_distance,
    project,
    removal_check,
    transient_elasticity,
    transient_growth,
    transient_sensitivity,
)

__all__ = [
    "BootstrapInterval",
    "Bounds",
    "Diagnosis",
    "Effects",
    "Fates",
    "Group",
    "RemovalCheck",
    "StochasticGrowth",
    "advance_probability",
    "age_at_maturity",
    "amplification_bounds",
    "birth_flow",
    "change_for_target",
    "collapse",
    "damping_ratio",
    "demographic_variance",
    "diagnose",
    "elasticity",
    "exact_ltre",
    "exact_random_ltre",
    "fertility_by_age",
    "fundamental_matrix",
    "generation_time",
    "growth_at_step",
    "growth_rate",
    "growth_response",
    "half_life",
    "inertia",
    "inertia_bounds",
    "keyfitz_distance",
    "kreiss_bounds",
    "lefkovitch",
    "leslie",
    "life_expectancy",
    "lifespan_variance",
    "longevity",
    "ltre",
    "maturity_probability",
    "max_amplification",
    "max_attenuation",
    "net_reproductive_rate",
    "oscillation_period",
    "periodic_product",
    "project",
    "random_ltre",
    "rate_for_target",
    "reactivity",
    "reactivity_bounds",
    "removal_check",
    "reproductive_value",
    "sensitivity",
    "sensitivity_table",
    "split",
    "stable_structure",
    "stage_at_maturity",
    "stochastic_elasticity",
    "stochastic_growth_rate",
    "stochastic_sensitivity",
    "subdominant_root",
    "sum_stages",
    "survivorship",
    "table",
    "transient_elasticity",
    "transient_envelope",
    "transient_growth",
    "transient_sensitivity",
    "tuljapurkar_approximation",
    "two_sex",
]
