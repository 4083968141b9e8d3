from typing import Any

import jaxtaufe as jt


def binding(s: Any) -> Any:
    return s.lam * s.k_plus / s.Omega * s.P


def unbinding(s: Any) -> Any:
    return s.lam * s.k_minus


model = jt.Model(
    name="bimodal-switch",
    description="A protein binds twice to its own promoter, which makes the gene bistable",
    species={"M": 10, "P": 500},
    parameters={
        "Omega": 50,
        "b0": 1,
        "b1": 1,
        "b2": 20,
        "d": 9.2,
        "beta": 50,
        "delta": 1,
        "k_plus": 0.025,
        "k_minus": 1,
        "lam": 5000,
    },
    reactions=[
        jt.Reaction("-> M", rate=lambda s: s.Omega * s[f"b{s.sigma}"]),
        jt.Reaction("M ->", mass_action="d"),
        jt.Reaction("M -> M + P", mass_action="beta"),
        jt.Reaction("P ->", mass_action="delta"),
    ],
    environment=jt.DiscreteEnvironment(
        "sigma",
        states=3,
        transitions={(0, 1): binding, (1, 2): binding, (1, 0): unbinding, (2, 1): unbinding},
    ),
)
