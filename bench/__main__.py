"""Run the cases, print their figures and write them as JSON."""

import argparse
import importlib
import json
import pkgutil
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any

import spatlat as sl
from bench import cases, page
from bench.harness import CASES, Row, Skip


def line(row: Row) -> str:
    bounds = ["" if bound is None else f"{bound:.4g}" for bound in (row.low, row.high)]
    target = "" if row.met is None else f"[{'..'.join(bounds)}] {'met' if row.met else 'MISSED'}"
    return f"  {row.what:<58}{row.value:>10.4g}  {target:<22}{row.note}".rstrip()


def main() -> None:
    for module in pkgutil.iter_modules(cases.__path__):
        importlib.import_module(f"{cases.__name__}.{module.name}")
    parser = argparse.ArgumentParser(prog="./run bench", epilog=f"cases: {', '.join(CASES)}")
    parser.add_argument("names", nargs="*", help="the start of a case's name; by default, all")
    parser.add_argument("--json", type=Path, default=Path("build/bench.json"))
    parser.add_argument("--page", action="store_true", help="rewrite their rows in the manual")
    args = parser.parse_args()
    chosen = [name for name in CASES if name.startswith(tuple(args.names or [""]))]
    if not chosen:
        parser.error(f"no case matches; the cases are {', '.join(CASES)}")
    if args.page and not (chosen := [name for name in chosen if name in page.on_page()]):
        parser.error(
            f"no such case has a line in {page.PAGE.name}; bench/page.py says how to add one"
        )

    report: dict[str, Any] = {"spatlat": sl.__version__, "machine": page.machine(), "cases": {}}
    warnings.simplefilter("ignore", sl.FitWarning)
    for name in chosen:
        print(f"{name}: {CASES[name].__doc__}", flush=True)
        entry, rows = report["cases"].setdefault(name, {}), []
        try:
            for row in CASES[name]():
                print(line(row), flush=True)
                rows.append(row)
        except Skip as reason:
            print(f"  skipped: {reason}")
            entry["skipped"] = str(reason)
        entry["rows"] = [{**asdict(r), "value": float(r.value), "met": r.met} for r in rows]
        if args.page:
            page.rewrite(name, rows, entry.get("skipped"))
    args.json.parent.mkdir(parents=True, exist_ok=True)
    draft = args.json.with_suffix(".part")
    draft.write_text(json.dumps(report, indent=1))
    draft.replace(args.json)
    print(f"Written to {args.json}")


if __name__ == "__main__":
    main()
