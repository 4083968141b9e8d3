"""The checkpoint file of a run: when it is written, and which runs may go on from it."""

import os
import secrets
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax

from .._arguments import DevicesLike, positive_number
from .._ensemble.choice.plan import Plan, requested_method
from .._ensemble.host.archive import Nest, pack, unpack
from .._ensemble.host.devices import chosen_devices
from .._ensemble.job import Job
from .._errors import JaxtaufeError, warn
from .._methods.auto import Auto
from .._methods.registry import MethodLike
from .._methods.taufe2 import TauFE2
from .._model.model import Model, check_model
from .._stepping.method import FixedStepMethod
from .atomic import atomic_write, check_writable, remove_drafts
from .paths import PathLike, as_path, reading
from .recipe import Recipe, differences, make_recipe, plan_from, versions

FORMAT = 1
DEFAULT_SECONDS = 60.0
# A checkpoint waits until the run has had this many times as long as the last one took.
_WORK_PER_WRITE = 10
# Without a checkpoint, an interrupted run is rescued if it is worth a file, and fits a small one.
_RESCUE_SECONDS, _RESCUE_BYTES = 3.0, 2**29
_ZIP_SIGNATURE = b"PK\x03\x04"


class Checkpoint:
    """Reads the file, if there is one. With no `path`, it only rescues an interrupted run."""

    def __init__(self, path: PathLike | None, every: float, devices: DevicesLike) -> None:
        self._every = positive_number("checkpoint_every", every)
        self.is_asked_for = path is not None
        self.saved: Nest = None
        self._stored: dict[str, Any] | None = None
        self._recipe: Recipe | None = None
        self._hosts = len({each.process_index for each in chosen_devices(devices)})
        self._path = self._given = None if path is None else as_path(path)
        if self._path is not None:
            if self._hosts > 1 and jax.process_index():
                self._path = self._path.with_name(f"{self._path.name}.{jax.process_index()}")
            self._stored = _read(self._path) if self._path.is_file() else None
            check_writable(self._path)
        self._is_written, self._has_failed = self._stored is not None, False

    def seed(self, given: int | None) -> int | None:
        """The seed that the run began with, if none is `given`."""
        return self._stored["recipe"]["seed"] if self._stored and given is None else given

    def plan(self, model: Model, method: MethodLike, dt: float | None) -> MethodLike | Plan:
        """The method and the step that the run began with if they are left open, else `method`."""
        if not self._stored or dt is not None:
            return method
        recipe, asked = self._stored["recipe"], requested_method(check_model(model), method, None)
        if isinstance(asked, Auto):
            # A run that records no choice was of the default if it is of "taufe2".
            was_chosen = "choice" in recipe or recipe["method"] == TauFE2.name
            accuracy = recipe.get("choice", recipe["options"]).get("accuracy")
            return plan_from(recipe) if was_chosen and accuracy == asked.accuracy else method
        if isinstance(asked, FixedStepMethod) and recipe["dt"]:
            return Plan(asked, recipe["dt"], None, tuple(recipe.get("plan_warnings", ())))
        return method

    @contextmanager
    def guarding(
        self, job: Job, programs: Mapping[str, object] | None = None, **settings: object
    ) -> Iterator["Checkpoint"]:
        """Run `job` inside this. `programs` are digests, which hold for one version of JAX."""
        self._job, self._programs, self._settings = job, programs, settings
        if self._stored:
            self._resume(self._stored)
            self._stored = None
        if self._path:
            remove_drafts(self._path)
        self._began = time.monotonic()
        self._due = self._began + self._every
        try:
            yield self
        except KeyboardInterrupt as interrupt:
            if self._is_written:
                interrupt.add_note(
                    f"The work so far is in the checkpoint {os.fspath(self._given or '')!r}. "
                    "Repeat the run with that checkpoint to go on."
                )
            raise

    def is_due(self) -> bool:
        return self.is_asked_for and time.monotonic() >= self._due

    def write(self, state: Nest) -> None:
        """A failure is a warning, since an error would throw away the run that it protects."""
        if self._path is None:
            if not self._is_worth_a_rescue(state):
                return
            name = f"jaxtaufe-{secrets.token_hex(4)}.checkpoint"
            self._path = self._given = Path(tempfile.gettempdir()) / name
        contents = {
            "jaxtaufe_checkpoint": FORMAT,
            "recipe": self._own_recipe(),
            "programs": self._programs,
            "hosts": self._hosts,
            "state": state,
        }
        began = time.monotonic()
        try:
            with atomic_write(self._path) as draft, open(draft, "wb") as file:
                pack(contents, file)
            self._is_written, self._has_failed = True, False
        except JaxtaufeError as error:
            if not self._has_failed:
                warn(f"{error} Any earlier checkpoint is still whole.")
            self._has_failed = True
        now = time.monotonic()
        self._due = now + max(self._every, _WORK_PER_WRITE * (now - began))

    def _own_recipe(self) -> Recipe:
        self._recipe = self._recipe or make_recipe(self._job, **self._settings)
        return self._recipe

    def _is_worth_a_rescue(self, state: Nest) -> bool:
        size = sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(state))
        is_long = time.monotonic() - self._began >= _RESCUE_SECONDS
        return is_long and size <= _RESCUE_BYTES and self._hosts == 1

    def _resume(self, stored: dict[str, Any]) -> None:
        then, now = stored["recipe"]["versions"], versions()
        same_code = all(then[name] == now[name] for name in ("jaxtaufe", "jax"))
        old, new = dict(stored["recipe"]), dict(self._own_recipe())
        old_statistics, new_statistics = old.pop("statistics", {}), new.pop("statistics", {})
        found = differences(old, new) or _statistic_differences(old_statistics, new_statistics)
        if not found and same_code and self._programs:
            changed = [key for key, own in self._programs.items() if own != stored["programs"][key]]
            found = [f"the statistic {name!r} computes something else" for name in changed]
        if stored["hosts"] != self._hosts:
            found.append(f"the number of hosts is {self._hosts}, not {stored['hosts']}")
        if found:
            raise JaxtaufeError(
                f"The checkpoint {os.fspath(self._path or '')!r} is from another run: "
                f"{'; '.join(found[:5])}. Repeat that run's settings, or name a new checkpoint."
            )
        self.saved = stored["state"]
        if then["jaxtaufe"] != now["jaxtaufe"]:
            # The inside of a method is private to a release, so unfinished chunks start again.
            self.saved["chunks"] = []


def _statistic_differences(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    if set(old) != set(new):
        now, then = (", ".join(map(repr, each)) for each in (new, old))
        return [f"the statistics are {now}, not {then}"]
    return [
        f"the statistic {name!r} has other {key}"
        if isinstance(value, list)
        else f"in the statistic {name!r}, {key} is {new[name].get(key)!r}, not {value!r}"
        for name, settings in old.items()
        for key, value in settings.items()
        if new[name].get(key) != value
    ]


def _read(path: Path) -> dict[str, Any]:
    name = repr(os.fspath(path))
    foreign = JaxtaufeError(f"{name} is not a checkpoint, so it is left alone. Name another file.")
    with reading(path) as found, open(found, "rb") as file:
        if file.read(len(_ZIP_SIGNATURE)) != _ZIP_SIGNATURE:
            raise foreign
        file.seek(0)
        try:
            contents = unpack(file)
        except KeyError:
            raise foreign from None
        except Exception as error:  # Zip files report damage through many types of error.
            raise JaxtaufeError(
                f"The checkpoint {name} is cut off or damaged ({error}). Copy it again, or delete "
                "it to start from the beginning."
            ) from error
    if not isinstance(contents, dict) or "jaxtaufe_checkpoint" not in contents:
        raise foreign
    if contents["jaxtaufe_checkpoint"] > FORMAT:
        raise JaxtaufeError(
            f"The checkpoint {name} is in format {contents['jaxtaufe_checkpoint']}, and this "
            f"release reads formats up to {FORMAT}. Upgrade jaxtaufe."
        )
    return contents
