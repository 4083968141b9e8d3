import jax.numpy as jnp

import jaxtaufe as jt

model = jt.Model(
    name="rectified-ou",
    description="Births and deaths both follow the positive part of Ornstein–Uhlenbeck noise",
    species={"N": 100},
    parameters={"beta": 1.1, "delta": 1, "v": 1, "lam": 1000},
    reactions=[
        jt.Reaction("-> N", rate=lambda s: s.beta * jnp.maximum(s.sigma, 0)),
        jt.Reaction("N ->", rate=lambda s: s.delta * jnp.maximum(s.sigma, 0)),
    ],
    environment=jt.OrnsteinUhlenbeck("sigma", v="v", lam="lam"),
)
