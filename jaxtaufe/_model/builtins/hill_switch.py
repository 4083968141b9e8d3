from typing import Any

import jaxtaufe as jt


def production(s: Any) -> Any:
    is_on = s.x0 * s.Omega < s.P
    return s.Omega * (s.alpha0 + (1 - s.alpha0 + s.sigma) * is_on)


model = jt.Model(
    name="hill-switch",
    description="A protein keeps its own gene on, until noise in its production switches it off",
    species={"P": 5000},
    parameters={"Omega": 5000, "alpha0": 0.01, "x0": 0.93, "v": 0.1, "lam": 100},
    reactions=[jt.Reaction("-> P", rate=production), jt.Reaction("P ->", mass_action=1)],
    environment=jt.OrnsteinUhlenbeck("sigma", v="v", lam="lam"),
)
