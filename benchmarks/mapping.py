"""Mapping together: MRCLAM with its landmarks' places and its starts withheld, and `rendezvous` over seeds."""

from benchmarks.harness import DATA, check, on_all_cores, result, table
from benchmarks.seeds import column, reports
from benchmarks.simulated import spread

BAD_NETWORK = ("network={loss: 0.3, burst: 4}", "faults=[{at: 300, for: 200, partition: [[r1, r2]]}]")
# Each case's overrides, and the most error that it may have.
CASES = {
    "as recorded": ((), 0.10),
    "30 % loss and a 200 s partition": (BAD_NETWORK, 0.10),
    "a tenth of the names wrong": (("landmarks.confused=0.1",), 0.15),
}


def replayed(number, name):
    return result(f"mapping-{number}", "replay", DATA / "MRCLAM_Dataset6", "mapping={}", *CASES[name][0])["metrics"]


def main(seeds):
    rows = []
    for (_, name), metrics in on_all_cores(replayed, list(enumerate(CASES))).items():
        error, apart, sent = metrics["landmark_rmse"], metrics.get("maps_differ", 1e9), metrics["submap_bytes_most"]
        rows.append([name, f"{error:.3f}", f"{apart:.4f}", f"{sent / 1e3:.1f}", f"{metrics['position_rmse']:.2f}"])
        check(f"{name}, landmarks", metrics["landmarks_mapped"], "15", metrics["landmarks_mapped"] == 15)
        check(f"{name}, error", f"{error:.3f} m", f"{CASES[name][1]} m", error <= CASES[name][1])
        check(f"{name}, the maps differ by", f"{apart:.4f} m", "0.01 m", apart <= 0.01)
        check(f"{name}, one robot's submaps", f"{sent} B", "20 kB", sent <= 20_000)
    table(["MRCLAM 6", "landmarks, m", "the maps differ by, m", "submaps, kB", "live poses, m"], rows)

    runs = reports("rendezvous", seeds)
    passed = sum(all(expectation["passed"] for expectation in run["expectations"]) for run in runs)
    check("`rendezvous`, seeds that pass", passed, len(runs), passed == len(runs))
    print(f"landmarks {spread(column(runs, 'landmark_rmse'), 3)} m, poses {spread(column(runs, 'position_rmse'))} m")
