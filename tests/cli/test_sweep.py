import contextlib
import csv
import json
import os
import shutil
import signal
import socket
import subprocess
import sys

import psutil
from PIL import Image

from tests.support import COVEY, alive, covey, scenario_file, wait_until

# While the file `hold` exists, each run says which process it is in, and from the third on they wait.
BEHAVIOUR = """
import os, time
from pathlib import Path
from covey import Behaviour, Drive

class Circle(Behaviour):
    def __init__(self):
        gate = Path({gate!r})
        if (gate / "hold").exists():
            with (gate / "begun").open("a") as begun:
                print(os.getpid(), file=begun, flush=True)
                is_third = len((gate / "begun").read_text().split()) >= 3
            while is_third and (gate / "hold").exists():
                time.sleep(0.02)

    def step(self, robot):
        return Drive((0.5, 0, 0), (0, 0, 0.3))
"""
FRAGILE = """
import os
class Fragile:
    def step(self, robot):
        if robot.options["dies"]:
            print(end=".", file=open({attempts!r}, "a"), flush=True)
            os._exit(9)
"""
OPTIONS = ["--seeds", "1..3", "--vary", "noise.range=0.1,40 cm", "--vary", "name==1+1"]


def write_inputs(folder, gate):
    (folder / "maps").mkdir(parents=True)
    (folder / "circle.py").write_text(BEHAVIOUR.format(gate=str(gate)))
    Image.new("L", (20, 20), 255).save(folder / "floor.png")
    (folder / "maps" / "floor.yaml").write_text("image: ../floor.png\nresolution: 1\norigin: [-10, -10, 0]\n")
    return scenario_file(
        folder,
        duration=3,
        agents={"count": 1, "behaviour": "circle.py:Circle"},
        filter={"particles": 200},
        mission={"map": "maps/floor.yaml", "start": [0, 0]},
        expect={"position_rmse": "< 5"},
    )


def held(gate, count):
    """The processes of the runs that wait at the gate, once there are that many."""
    begun = gate / "begun"
    return wait_until(lambda: begun.exists() and len(pids := begun.read_text().split()[2:]) >= count and pids)


def rows(path):
    return list(csv.DictReader(path.open(newline=""))) if path.exists() else []


@contextlib.contextmanager
def started(*command, **options):
    process = subprocess.Popen(
        list(map(str, command)),
        text=True,
        start_new_session=True,
        **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options,
    )
    try:
        yield process
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.communicate()


@contextlib.contextmanager
def cluster(folder):
    """A scheduler and two workers, each started as a user would. Yields the address."""
    folder.mkdir()
    dask, quiet = [sys.executable, "-m", "dask"], {"cwd": folder, "stdout": None, "stderr": subprocess.DEVNULL}
    shared = ["--scheduler-file", "it.json", "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
    worker = [*dask, "worker", *shared, "--nthreads", "1", "--no-nanny", "--local-directory", folder]

    def address():
        with contextlib.suppress(OSError, ValueError):
            return json.loads((folder / "it.json").read_text())["address"]

    with (
        started(*dask, "scheduler", *shared, "--port", "0", **quiet),
        started(*worker, **quiet),
        started(*worker, **quiet),
    ):
        yield wait_until(address)


def test_a_sweep_resumes_and_outlives_a_worker_with_the_same_figures(tmp_path):
    scenario, local, remote = write_inputs(tmp_path / "inputs", tmp_path), tmp_path / "local", tmp_path / "remote"
    (tmp_path / "hold").touch()

    with started(*COVEY, "sweep", scenario, *OPTIONS, "--jobs", 1, "--out", local) as sweep:
        held(tmp_path, 1)
        wait_until(lambda: (local / "runs.jsonl").read_text().count("\n") == 2)
        family = [psutil.Process(sweep.pid), *psutil.Process(sweep.pid).children(recursive=True)]
        assert len(family) == 2 and not any(member.net_connections() for member in family)
        os.killpg(sweep.pid, signal.SIGINT)
        out, err = sweep.communicate(timeout=120)
        assert sweep.returncode == 130 and "stopped after 2 of 6 runs" in out and "Traceback" not in err, err
        wait_until(lambda: not any(map(alive, family)))
    assert len(rows(local / "results.csv")) == 2

    # With the gate open, the rest is done here.
    (tmp_path / "hold").unlink()
    with (local / "runs.jsonl").open("a") as journal:
        journal.write('{"format": 1, "ru')
    with cluster(tmp_path / "cluster") as address:
        resumed = covey("sweep", scenario, *OPTIONS, "--out", local)
        assert resumed.returncode == 0 and "2 of the runs are done already" in resumed.stderr
        assert (local / "runs.jsonl").read_text().count("\n") == 6

        (tmp_path / "begun").unlink()
        (tmp_path / "hold").touch()
        with started(*COVEY, "sweep", scenario, *OPTIONS, "--cluster", address, "--out", remote) as sweep:
            busy = held(tmp_path, 2)
            shutil.rmtree(tmp_path / "inputs")  # the runs to come can have their files only from the sweep
            os.kill(int(busy[0]), signal.SIGKILL)
            (tmp_path / "hold").unlink()
            out, err = sweep.communicate(timeout=300)
    assert sweep.returncode == 0 and "6 runs, 6 passed" in out, err

    for name in ("results.csv", "summary.csv"):
        assert (remote / name).read_text() == (local / name).read_text()
    table = rows(local / "results.csv")
    assert [(row["noise.range"], row["seed"]) for row in table] == [(a, b) for a in ("0.1", "40 cm") for b in "123"]
    assert {row["name"] for row in table} == {"'=1+1"}
    assert len({row["position_rmse"] for row in table}) == 6
    assert Image.open(local / "by-noise.range.png").width > 400 and (local / "by-name.png").exists()


def test_a_run_whose_process_dies_is_tried_again_and_left_out_of_the_journal(tmp_path):
    (tmp_path / "fragile.py").write_text(FRAGILE.format(attempts=str(tmp_path / "attempts")))
    scenario = scenario_file(tmp_path, duration=1, agents={"count": 1, "behaviour": "fragile.py:Fragile"})
    done = covey("sweep", scenario, "--seeds", 1, "--vary", "agents.options.dies=0,1", "--out", tmp_path / "out")
    assert done.returncode == 3 and [row["outcome"] for row in rows(tmp_path / "out" / "results.csv")] == [
        "passed",
        "broke",
    ]
    assert (tmp_path / "attempts").read_text() == "...." and (tmp_path / "out" / "runs.jsonl").read_text().count(
        "\n"
    ) == 1


def test_only_a_cluster_needs_dask(tmp_path):
    program = "import sys; sys.modules['distributed'] = None; from covey.cli import main; main()"
    sweep = [sys.executable, "-c", program, "sweep", scenario_file(tmp_path, duration=1), "--seeds", "1"]
    assert subprocess.run([*sweep, "--out", tmp_path / "out"]).returncode == 0
    done = subprocess.run([*sweep, "--cluster", "127.0.0.1:0"], capture_output=True, text=True)
    assert done.returncode == 2 and done.stderr.count("\n") == 1 and "covey[cluster]" in done.stderr


def test_an_address_at_which_something_else_answers_is_one_error(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = "{}:{}".format(*server.getsockname())
        with started(*COVEY, "sweep", "demo", "--cluster", address, "--out", tmp_path / "out") as sweep:
            server.settimeout(120)
            with server.accept()[0] as connection:
                connection.sendall(b"HTTP/1.1 400 Bad Request\r\n\r\n")
                _, err = sweep.communicate(timeout=120)
    assert sweep.returncode == 2 and err.count("\n") == 1 and "no scheduler answers" in err
    assert not (tmp_path / "out").exists()
