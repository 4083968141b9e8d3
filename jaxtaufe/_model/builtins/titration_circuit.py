import jaxtaufe as jt

model = jt.Model(
    name="titration-circuit",
    description="X switches on the gene of its own inhibitor Y",
    species={"X": 190, "Y": 950},
    parameters={
        "Omega": 1000,
        "beta_X": 2,
        "beta_Y0": 0,
        "beta_Y1": 10,
        "delta_X": 1,
        "delta_Y": 1,
        "kappa_Y": 1,
        "theta_Y": 0.5,
        "alpha": 10,
        "lam": 1e4,
    },
    reactions=[
        jt.Reaction("-> X", rate=lambda s: s.Omega * s.beta_X),
        jt.Reaction("-> Y", rate=lambda s: s.Omega * s[f"beta_Y{s.sigma}"]),
        jt.Reaction("X ->", mass_action="delta_X"),
        jt.Reaction("Y ->", mass_action="delta_Y"),
        jt.Reaction("X + Y ->", mass_action=lambda s: s.alpha / s.Omega),
    ],
    environment=jt.DiscreteEnvironment(
        "sigma",
        states=2,
        transitions={
            (0, 1): lambda s: s.lam * s.kappa_Y / s.Omega * s.X,
            (1, 0): lambda s: s.lam * s.theta_Y,
        },
    ),
)
