"""The headers of older checkpoints, brought to the present format."""

import math
from typing import Any

from .._output.base import history_columns
from .._support.table import INDEX

Header = dict[str, Any]


def migrated(header: Header, version: int) -> Header:
    for step in (_from_version_1, _from_version_2)[version - 1 :]:
        header = step(header)
    return header


def _from_version_1(old: Header) -> Header:
    """Migrate a header of version 1, which knew only `ThetaScheme` and a reference head of zero."""
    steps = [row for row in old["history"] if row["accepted"]]
    times, water = [0.0, 0.0, *(row["t"] for row in steps)], ("rates", "volumes", "storage")
    history = [
        {key: value for key, value in row.items() if key not in (*water, "probes")}
        | {"order": math.nan if row["solves"] else 0, "damped": False}
        for row in old["history"]
    ]
    controller = {"adaptive": "Adaptive", "paper": "PaperController"}.get(old["controller"])
    return old | {
        "datum": 0.0,
        "levels": [level | {"order": 2} for level in old["levels"]],
        "progress": {
            "accepted": old["accepted"],
            "began": times[-2],
            "reported": times[-1],
            "jumps": old["jumps"],
            "history": history,
            "controller_memory": old["memory"],
            "memory": {"allowance": old["allowance"]},
        },
        "reports": [{k: row[k] for k in ("t", *water, "probes") if k in row} for row in steps],
        "controller": controller,
        "keeps_theta": True,
        "past": None,
    }


def _from_version_2(old: Header) -> Header:
    """Migrate a header of version 2, with its tables as rows and its rule for shared nodes."""
    if "low_order_steps" in (memory := old["progress"]["memory"]):
        del memory["highest_order"]  # which now lasts for good
    reports, probed = old.pop("reports"), []
    for row in reports:
        row.setdefault("exchange", [math.nan] * 2)  # version 1 has none
        if "probes" in row:
            values = {(n, k): v for n, fields in row["probes"].items() for k, v in fields.items()}
            probed.append({INDEX: row["t"]} | values)
    names = ("rates", "volumes", "storage", "exchange")
    tables = {
        "history": history_columns(old["progress"]["history"]),
        "water": {INDEX: [row["t"] for row in reports]}
        | {n: [r[n] for r in reports] for n in names},
        "probes": {
            key: [row.get(key, math.nan) for row in probed]
            for key in dict.fromkeys(key for row in probed for key in row)
        },
    }
    if not reports:
        del tables["water"]
    return old | {"tables": tables, "past": old["past"] and old["past"] | {"is_old": True}}
