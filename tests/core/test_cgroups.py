"""Control groups as Slurm and Docker lay them out, in folders made here."""

import pytest

from jaxeco._core import cgroups, machine

MIB = 2**20


@pytest.fixture
def lay_out(tmp_path, monkeypatch):
    def make(groups, mounts, files):
        lines = (
            f"30 1 0:5 {root} {tmp_path}/{place} rw shared:9 - {kind} cgroup {options}"
            for root, place, kind, options in mounts
        )
        for name, text in (files | {"cgroup": groups, "mountinfo": "\n".join(lines)}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        cgroups.cpu_quota.cache_clear()

    monkeypatch.setattr(cgroups, "_OWN", tmp_path)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    for name in ("JAXECO_THREADS", "SLURM_CPUS_PER_TASK"):
        monkeypatch.delenv(name, raising=False)
    yield make
    cgroups.cpu_quota.cache_clear()


def test_a_job_of_version_2_is_limited_by_a_group_above_its_own(lay_out):
    files = {
        "v2/slurm/job_7/memory.max": 100 * MIB,
        "v2/slurm/job_7/memory.current": 40 * MIB,
        "v2/slurm/job_7/memory.stat": f"anon 5\ninactive_file {8 * MIB}\nactive_file {2 * MIB}",
        "v2/slurm/job_7/cpu.max": "250000 100000",
        "v2/slurm/job_7/step_0/memory.max": "max",
        "v2/slurm/job_7/step_0/cpu.max": "max 100000",
        "v2/slurm/job_8/memory.max": MIB,
    }
    lay_out("0::/slurm/job_7/step_0", [("/", "v2", "cgroup2", "rw")], files)
    assert (machine.usable_memory(), machine.usable_cores()) == (70 * MIB, 3)


def test_a_container_of_version_1_sees_its_group_as_the_root(lay_out):
    mounts = [
        ("/docker/ab", "my\\040memory", "cgroup", "rw,memory"),
        ("/docker/ab", "cpu", "cgroup", "rw,cpu,cpuacct"),
    ]
    files = {
        "my memory/memory.limit_in_bytes": 64 * MIB,
        "my memory/memory.usage_in_bytes": 20 * MIB,
        "my memory/memory.stat": f"inactive_file {MIB}\ntotal_inactive_file {4 * MIB}",
        "cpu/cpu.cfs_quota_us": 50_000,
        "cpu/cpu.cfs_period_us": 100_000,
    }
    lay_out("5:memory:/docker/ab\n4:cpu,cpuacct:/docker/ab\n0::/", mounts, files)
    assert (machine.usable_memory(), machine.usable_cores()) == (48 * MIB, 1)


def test_no_limit_leaves_the_machines(lay_out):
    files = {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100_000}
    lay_out("4:cpu:/", [("/", "cpu", "cgroup", "rw,cpu")], files)
    assert machine.usable_cores() == 64
    assert machine.usable_memory() > 100 * MIB
