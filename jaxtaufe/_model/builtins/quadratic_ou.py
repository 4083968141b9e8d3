import jaxtaufe as jt

model = jt.Model(
    name="quadratic-ou",
    description="Births and deaths both follow the square of Ornstein–Uhlenbeck noise",
    species={"N": 100},
    parameters={"beta": 1.1, "delta": 1, "m": 1, "v": 5e-4**0.5, "lam": 1000},
    reactions=[
        jt.Reaction("-> N", rate=lambda s: s.beta * s.sigma**2),
        jt.Reaction("N ->", rate=lambda s: s.delta * s.sigma**2),
    ],
    environment=jt.OrnsteinUhlenbeck("sigma", m="m", v="v", lam="lam"),
)
