import jax.numpy as jnp

import jaxtaufe as jt

model = jt.Model(
    name="absolute-ou",
    description="Births and deaths both follow the absolute value of Ornstein–Uhlenbeck noise",
    species={"N": 100},
    parameters={"beta": 1.1, "delta": 1, "v": 1, "lam": 1000},
    reactions=[
        jt.Reaction("-> N", rate=lambda s: s.beta * jnp.abs(s.sigma)),
        jt.Reaction("N ->", rate=lambda s: s.delta * jnp.abs(s.sigma)),
    ],
    environment=jt.OrnsteinUhlenbeck("sigma", v="v", lam="lam"),
)
