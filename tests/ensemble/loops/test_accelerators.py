"""Every method and statistic lowers for a GPU and a TPU, with nothing that is slow or wrong there.

No such device is needed. The whole of each program is searched, not only its time loop.
"""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ensemble_worker import Last
from jax import export

import jaxtaufe as jt
from jaxtaufe import stats
from jaxtaufe._analysis.statistics import divergence, gathering
from jaxtaufe._analysis.statistics.fold import Request, Setting
from jaxtaufe._analysis.statistics.samples import BlockPosition
from jaxtaufe._ensemble.condition import trace_condition
from jaxtaufe._ensemble.host import chunk_run
from jaxtaufe._ensemble.job import make_job
from jaxtaufe._ensemble.loops.dispatch import runner_for
from jaxtaufe._ensemble.loops.passage import passage_runner
from jaxtaufe._jaxpr.precision import precision
from jaxtaufe._methods.registry import METHODS
from jaxtaufe._model.model import in_working_precision

LANES, ROWS, ONE_DEVICE = 1024, 16, (None,)
FORBIDDEN = {
    "a callback or a library call": r"custom_call|infeed|outfeed|stablehlo\.(send|recv)",
    "float64": r"[<x]f64>",
    "a solver": r"cholesky|triangular_solve",
    "a product at default precision": r"stablehlo\.(dot|convolution)(?!.*HIGHEST.*HIGHEST)",
}
MANY = {str(i): lambda n, i=i: n.A + i for i in range(12)}
STATISTICS = {
    "moments": stats.Moments(),
    "variances": stats.Moments(covariance=False),
    "pooled": stats.Moments(pooled=True),
    "many pooled": stats.Moments(MANY, pooled=True),
    "histogram": stats.Histogram(["A", lambda n: n.A / n.Omega], (range(50), [0, 1, 5])),
    "histograms": stats.Histogram("A", range(50), pooled=False),
    "spectrum": stats.Spectrum(segment=8),
    "many spectra": stats.Spectrum(MANY, segment=8),
    "autocorrelation": stats.Autocorrelation(),
    "sojourn": stats.Sojourn(lambda n: n.A > 5),
    "a product of the user's": stats.Moments(lambda n: n[:] @ n[:]),
    "custom": Last(),
}


def offences(function, *arguments):
    found = []
    for platform in "cuda", "tpu":
        try:
            exported = export.export(jax.jit(function), platforms=[platform])(*arguments)
        except (NotImplementedError, ValueError) as error:
            found.append(f"{platform} cannot take it: {error}")
            continue
        text = re.sub(r"(?m)^#loc.*| loc\(.*", "", exported.mlir_module())
        found += [
            f"{platform}: {name}" for name, sign in FORBIDDEN.items() if re.search(sign, text)
        ]
    return found


def job_of(model, method):
    options = {"seed": 0, "dt": 1e-4, "dtype": None, "sweep": None, "record_environment": False}
    return make_job(model, np.arange(ROWS), replicas=LANES, method=method, **options)


def offences_of(runner, job):
    model = in_working_precision(job.model)
    leaves, structure = jax.tree.flatten(model)

    def run(leaves, seed, replicas, block, budget):
        model, block = jax.tree.unflatten(structure, leaves), jax.tree.unflatten(layout, block)
        chunk, failed = chunk_run.start(runner, ONE_DEVICE, model, seed, replicas, {})
        return jax.tree.leaves(
            (failed, chunk_run.advance(runner, ONE_DEVICE, model, chunk, block, budget))
        )

    block, layout = jax.tree.flatten(job.schedule.block(0, runner.block_length))
    return offences(
        run, leaves, np.zeros(2, np.uint32), np.arange(LANES, dtype=np.uint32), block, 1
    )


def cases(models):
    """Each method with each model that it can run."""
    for name in models:
        for method in METHODS:
            try:
                job_of(jt.load(name), method)
            except jt.JaxtaufeError:
                continue
            yield name, method


SMALL = list(cases(["three-state", "quadratic-ou"]))
MORE = list(cases(["bimodal-switch", "titration-circuit", "hill-switch", "rectified-ou"]))
# Each method once, with both kinds of environment among them.
QUICK = [
    ("three-state" if method in ("taufe", "gillespie", "deed-poisson") else "quadratic-ou", method)
    for method in METHODS
]


def test_every_method_and_kind_of_statistic_is_covered():
    assert {method for _, method in SMALL} == set(METHODS)
    assert set(QUICK) <= set(SMALL)
    public = [getattr(stats, name) for name in stats.__all__]
    for kind in [each for each in public if isinstance(each, type) and issubclass(each, Request)]:
        assert any(isinstance(each, kind) for each in STATISTICS.values())


@pytest.mark.parametrize(
    ("name", "method"),
    [
        pytest.param(*each, marks=() if each in QUICK else pytest.mark.validation)
        for each in SMALL + MORE
    ],
)
def test_a_method(name, method):
    job = job_of(jt.load(name), method)
    assert not offences_of(runner_for(job.method, ROWS, False, "gpu"), job)


@pytest.mark.validation
@pytest.mark.parametrize(("name", "method"), SMALL)
def test_first_passage(name, method):
    job = job_of(jt.load(name), method)
    condition = trace_condition(lambda n: n[0] > 200, job.model.species)
    assert not offences_of(passage_runner(job.method, condition, "gpu"), job)


@pytest.mark.parametrize("name", STATISTICS)
def test_a_statistic(name):
    model = jt.load("three-state")
    if name == "custom":
        model = jt.Model({"X": 0}, [jt.Reaction("-> X", rate=1)])
    fold = STATISTICS[name]._bind(Setting(job_of(model, "taufe"), 0))

    def run(records, is_real, *rows):
        memory, named = fold.init(LANES), dict(zip(model.species, records, strict=True))
        given = in_working_precision(model), named, {}, is_real, BlockPosition(*rows)
        return jax.tree.leaves(gathering.update(fold, ONE_DEVICE, memory, *given))

    records = [np.zeros((ROWS, LANES), np.int32)] * len(model.species)
    rows = np.zeros(ROWS, np.float32), *np.int32([0, ROWS, 0])
    assert not offences(run, records, np.ones(LANES, bool), *rows)


def test_the_divergence():
    shapes = (64,), (64,), (8, 64), (8,), (512, 8)
    assert not offences(divergence.measure, *(np.ones(shape, np.float32) for shape in shapes))


@pytest.mark.parametrize(
    "offender",
    [
        lambda x: x @ x,
        jnp.linalg.cholesky,
        jnp.linalg.eigvalsh,
        lambda x: jax.pure_callback(np.sin, jax.ShapeDtypeStruct(x.shape, x.dtype), x),
        lambda x: x.astype(float),
    ],
)
def test_an_offence_would_be_found(offender):
    with precision("float64"):
        assert offences(offender, np.eye(3, dtype=np.float32))
        assert not offences(jnp.sin, np.eye(3, dtype=np.float32))
