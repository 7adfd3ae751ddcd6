"""The slower public paths, and what we assume of other packages and systems."""

import os
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from packaging.requirements import Requirement
from problems import GRID, growth_model

import deepxde_misspec as dm
from deepxde_misspec import _archive
from deepxde_misspec.backend import tracing
from deepxde_misspec.linalg import cholesky, machine
from deepxde_misspec.posterior.hmc.chain import Chain


def test_a_fit_needs_no_private_call_and_no_bare_lapack(monkeypatch, request, tmp_path):
    def fitted():
        model = growth_model(0.01)
        model.fit(refine=False, progress=False)
        return model

    usual = fitted().predict_discrepancy(GRID)
    assert tracing._has_fast_calls() and cholesky._routine("dpotrf")
    for probe in (tracing._has_fast_calls, cholesky._routine):
        probe.cache_clear()
        request.addfinalizer(probe.cache_clear)
    monkeypatch.setattr(tracing, "context", None)
    monkeypatch.delattr(cholesky.cython_lapack, "__pyx_capi__")
    model = fitted()
    assert not tracing._has_fast_calls() and not cholesky._routine("dpotrf")
    assert model.predict_discrepancy(GRID) == pytest.approx(usual, abs=0.01)
    assert model.save(tmp_path / "m", use_iteration_suffix=False) == str(tmp_path / "m.npz")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:HMC has not converged")
def test_a_chain_that_began_without_xla_goes_on_without(monkeypatch, tmp_path):
    model, options = growth_model(0.01), {"chains": 1, "warmup": 10, "progress": False}
    unbroken = dm.hmc(model, 90, xla=False, **options)
    with monkeypatch.context() as patch:
        patch.setattr(Chain, "_compile", lambda *_: None)
        dm.hmc(model, 40, checkpoint=tmp_path / "run", **options)
    resumed = dm.hmc(model, 90, checkpoint=tmp_path / "run", **options)
    assert np.allclose(resumed.predict(GRID).draws, unbroken.predict(GRID).draws)


def test_a_file_that_is_open_elsewhere_is_waited_for(monkeypatch, tmp_path):
    path, real, refusals = tmp_path / "file", Path.replace, [1]

    def replace(self, target):
        if refusals and refusals.pop():
            raise PermissionError
        return real(self, target)

    monkeypatch.setattr(Path, "replace", replace)
    monkeypatch.setattr(_archive.time, "sleep", lambda _: None)
    _archive.write(path, "model", {}, {"a": 1})
    refusals += [1] * 4
    with pytest.raises(PermissionError, match="keeps its old contents"):
        _archive.write(path, "model", {}, {"a": 2})
    assert _archive.read(path, "model")[1]["a"] == 1 and os.listdir(tmp_path) == ["file"]


@pytest.mark.slow
def test_the_package_imports_under_open_mpi():
    code = "import os, deepxde_misspec; assert os.environ['OMPI_COMM_WORLD_SIZE'] == '2'"
    subprocess.run(
        [sys.executable, "-c", code], env=os.environ | {"OMPI_COMM_WORLD_SIZE": "2"}, check=True
    )


@pytest.mark.parametrize(("darwin", "wanted"), [("22.6.0", False), ("23.1.0", True)])
def test_operon_is_asked_for_only_where_it_has_a_wheel(darwin, wanted):
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    markers = [Requirement(own).marker for own in project["dependencies"] if "pyoperon" in own]
    mac = {"sys_platform": "darwin", "platform_machine": "arm64"}
    mac["platform_version"] = f"Darwin Kernel Version {darwin}: root:xnu"
    assert any(marker.evaluate(mac) for marker in markers) == wanted


GIB = 2**30
JOB = "system.slice/slurmstepd.scope/job_7"


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        (
            f"0::/{JOB}/step_0/task_0",
            {f"{JOB}/memory.max": GIB, f"{JOB}/step_0/task_0/memory.max": "max"}
            | {"system.slice/memory.max": 4 * GIB, f"{JOB}0/memory.max": GIB // 2},
        ),
        (
            "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7/step_0\n0::/",
            {"memory/slurm/job_7/memory.limit_in_bytes": GIB}
            | {"memory/memory.limit_in_bytes": 2**63 - 4096}
            | {"memory/other/memory.limit_in_bytes": GIB // 2},
        ),
        ("0::/", {"memory.max": GIB}),
        ("4:memory:/docker/0a1b", {"memory/memory.limit_in_bytes": GIB}),
    ],
    ids=["SLURM", "SLURM, version 1", "container", "container, version 1"],
)
def test_the_memory_limit_is_the_least_of_the_groups_that_hold_the_process(tmp_path, groups, files):
    assert not list(machine.cgroup_limits(tmp_path))  # as on macOS and Windows
    files = {f"sys/fs/cgroup/{name}": limit for name, limit in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert min(machine.cgroup_limits(tmp_path)) == GIB
