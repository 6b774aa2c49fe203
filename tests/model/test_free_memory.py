"""A container's or a cluster job's limit bounds the memory that a run may use."""

from types import SimpleNamespace

import psutil
import pytest

from napari_tvnmf.analysis.execution import memory_budget
from napari_tvnmf.model import free_memory

GIB = 2**30


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """64 GiB free, of which this process has taken one. Gives a function that writes its files."""
    process = SimpleNamespace(memory_info=lambda: SimpleNamespace(rss=GIB))
    monkeypatch.setattr(psutil, "Process", lambda: process)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=64 * GIB))
    monkeypatch.setattr(free_memory, "_GROUPS", tmp_path)
    monkeypatch.setattr(free_memory, "_OWN_GROUPS", tmp_path / "own")
    for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_PER_TASK", "CPUS_ON_NODE"):
        monkeypatch.delenv(f"SLURM_{name}", raising=False)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return write


@pytest.mark.parametrize(
    ("files", "free"),
    [
        ({}, 64),
        ({"memory.max": 5 * GIB}, 4),
        ({"own": "0::/job/step", "job/step/memory.max": "max", "job/memory.max": 3 * GIB}, 2),
        ({"own": "4:memory:/docker/1", "memory/memory.limit_in_bytes": 9 * GIB}, 8),
        (
            {
                "own": "5:cpu:/\n4:memory:/slurm/job",
                "memory/slurm/job/memory.limit_in_bytes": 2 * GIB,
            },
            1,
        ),
        ({"memory/memory.limit_in_bytes": 2**63 - 4096}, 64),
    ],
)
def test_control_groups(machine, files, free):
    machine(files)
    assert memory_budget.available() == free * GIB / 2


@pytest.mark.parametrize(
    ("variables", "free"),
    [
        ({"MEM_PER_NODE": 4096}, 3),
        ({"MEM_PER_NODE": 0}, 64),
        ({"MEM_PER_CPU": 2048, "CPUS_ON_NODE": 4}, 7),
    ],
)
def test_slurm(machine, monkeypatch, variables, free):
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert memory_budget.available() == free * GIB / 2
