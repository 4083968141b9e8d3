import jaxtaufe as jt

model = jt.Model(
    name="three-state",
    description="Two species are born in turn as the environment cycles through three states",
    species={"A": 0, "B": 0},
    parameters={
        "Omega": 20,
        "k0": 1,
        "k1": 1,
        "k2": 1,
        "d_A": 0.1,
        "d_B": 0.1,
        "alpha0": 0,
        "alpha1": 1,
        "alpha2": 0,
        "beta0": 0,
        "beta1": 0,
        "beta2": 1,
        "lam": 150,
    },
    reactions=[
        jt.Reaction("-> A", rate=lambda s: s.Omega * s[f"alpha{s.sigma}"]),
        jt.Reaction("-> B", rate=lambda s: s.Omega * s[f"beta{s.sigma}"]),
        jt.Reaction("A ->", mass_action="d_A"),
        jt.Reaction("B ->", mass_action="d_B"),
    ],
    environment=jt.DiscreteEnvironment(
        "sigma",
        states=3,
        transitions={
            (0, 1): lambda s: s.lam * s.k1,
            (1, 2): lambda s: s.lam * s.k2,
            (2, 0): lambda s: s.lam * s.k0,
        },
    ),
)
