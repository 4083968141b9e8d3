"""Published BioNetGen networks, as .net files and as SBML exports, against bngsim.

Set JAXTAUFE_MODELS to a folder that holds them. docs/accuracy.md says where to get them.
"""

import os
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import jaxtaufe as jt

pytestmark = pytest.mark.validation

# The end time and the replicas. Three stop before their usual t=10, since a whole path has from
# 10⁵ to 10⁷ events.
CASES = {
    "bng_gene_expression.net": (60_000, 2048),
    "bng_samoilov_futile_cycle.net": (0.1, 2048),
    "bng_multistate.xml": (10, 2048),
    "bng_multisite2.xml": (1, 512),
    "bng_egfr_net.xml": (0.01, 128),
}
# The chance that two correct simulators fail one case.
FALSE_ALARM = 1e-3


def largest_gap(ours, theirs):
    """In standard errors, over the means and variances of samples [replica, quantity]."""
    gaps = []
    for power in (1, 2):
        centre = np.concatenate([ours, theirs]).mean(axis=0)
        first, second = (ours - centre) ** power, (theirs - centre) ** power
        error = np.sqrt((first.var(axis=0, ddof=1) + second.var(axis=0, ddof=1)) / len(first))
        gaps.append(np.abs(first.mean(axis=0) - second.mean(axis=0)) / np.maximum(error, 1e-9))
    return float(np.max(gaps))


@pytest.mark.parametrize("name", CASES)
def test_it_agrees_with_bngsim(name):
    folder = os.environ.get("JAXTAUFE_MODELS")
    if not folder:
        pytest.skip("JAXTAUFE_MODELS does not name a folder of models")
    bngsim = pytest.importorskip("bngsim")
    path, (t_end, replicas) = Path(folder, name), CASES[name]
    model, is_net = jt.load(path), path.suffix == ".net"
    run = jt.simulate(model, np.linspace(0, t_end, 3), replicas, 0, "gillespie")

    peer = bngsim.Model.from_net(str(path)) if is_net else bngsim.Model.from_sbml(str(path))
    paths = bngsim.Simulator(peer, "ssa").run_replicates(replicas, (0, t_end), 3, seed=0)
    # A .net file's species have other names there, but the same order.
    species = model.species if is_net else peer.species_names
    theirs = dict(zip(species, np.stack([x.species for x in paths]).T, strict=True))
    groups = np.stack([x.observables for x in paths]).T
    theirs |= dict(zip(peer.observable_names, groups, strict=True))
    if not is_net:
        rules = np.stack([x.expressions for x in paths]).T
        theirs |= dict(zip(paths[0].expression_names, rules, strict=True))

    names = [*model.species, *model.outputs]
    ours = np.concatenate([run[each] for each in names], axis=1).astype(float)
    gap = largest_gap(ours, np.concatenate([theirs[each].T for each in names], axis=1))
    # Each mean and variance is compared at the two times after the start.
    allowed = stats.norm.isf(FALSE_ALARM / 2 / (4 * len(names)))
    print(f"{name}: {len(names)} quantities, at most {gap:.1f} of {allowed:.1f} standard errors")
    assert gap <= allowed

    # A short run leaves many species empty, so every rate is also compared with all present.
    counts = np.random.default_rng(0).integers(10**5, 10**6, len(species)).astype(float)
    values = {**model.parameters, **dict(zip(species, counts, strict=True))}
    rates = [float(channel.rate(values)) for channel in model._network.channels]
    np.testing.assert_allclose(rates, peer.propensities(counts), rtol=1e-4)
