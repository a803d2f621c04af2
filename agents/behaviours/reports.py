"""Turns what a behaviour says of itself, and how it failed, into plain data."""

import json
import math
import numbers
import re
import traceback
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

MAX_METRICS = 32
METRIC_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_]{0,39}")
LARGEST = 1e300  # so that a mean stays finite
MAX_TRACEBACK = 20_000  # characters; the last are kept


def read_report(behaviour: object) -> dict[str, Any]:
    """Return its report and its metrics. What cannot be read is left out, and the first such fault is named."""
    report: dict[str, Any] = {}
    for key, value in _ask(behaviour, "report", report).items():
        try:
            report |= json.loads(json.dumps(_plain({key: value})))
        except Exception as error:
            report.setdefault("report_error", f"report()[{key!r:.40}]: {error}")
    if "metrics" in report and not _are_metrics(report["metrics"]):  # the scoring relies on that key
        report["report_metrics"] = report.pop("metrics")

    metrics: dict[str, float] = {}
    for name, value in _ask(behaviour, "metrics", report).items():
        if fault := _fault_of_metric(name, value, len(metrics)):
            report.setdefault("metrics_error", f"metrics()[{name!r:.40}]: {fault}")
        elif value is not None:
            metrics[str(name)] = float(value)
    return report | {"metrics": metrics} if metrics else report


def one_line(error: BaseException, method: Any) -> str:
    """Name the last line that ran in the method's own file, or else the line at which the method begins."""
    code = getattr(method, "__code__", one_line.__code__)
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == code.co_filename]
    place = f"{Path(code.co_filename).name}:{lines[-1] if lines else code.co_firstlineno}"
    return f"{place}: {type(error).__name__}: {error}"


def own_traceback(error: BaseException, caller: str) -> str:
    """Format the traceback without its first frames, which lie in the file `caller`."""
    frames = error.__traceback__
    while frames and frames.tb_frame.f_code.co_filename == caller:
        frames = frames.tb_next
    return "".join(traceback.format_exception(type(error), error, frames))[-MAX_TRACEBACK:]


def _ask(behaviour: object, name: str, report: dict[str, Any]) -> dict[Any, Any]:
    method = None
    try:
        method = getattr(behaviour, name, None)
        return dict(method()) if callable(method) else {}
    except (Exception, SystemExit) as error:
        report[f"{name}_error"] = one_line(error, method)
        return {}


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key.item() if isinstance(key, np.generic) else key: _plain(one) for key, one in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(one) for one in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _are_metrics(values: Any) -> bool:
    return isinstance(values, dict) and not any(
        value is None or _fault_of_metric(name, value, count) for count, (name, value) in enumerate(values.items())
    )


def _fault_of_metric(name: Any, value: Any, count: int) -> str | None:
    if not (isinstance(name, str) and METRIC_NAME.fullmatch(name)):
        return "a name is up to 40 letters, digits and underscores, and begins with no digit"
    number = _plain(value) if isinstance(value, numbers.Real | np.bool_) else None
    if value is not None and (number is None or abs(number) > LARGEST):
        return f"should be a finite number or None, not {value!r:.40}"
    return f"there may be {MAX_METRICS} metrics" if count >= MAX_METRICS else None
